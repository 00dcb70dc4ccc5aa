BEGIN TRANSACTION;
CREATE TABLE blocks (
    id TEXT PRIMARY KEY, digest BLOB NOT NULL, updated REAL NOT NULL,
    spent_bits INTEGER NOT NULL, sampled_bits INTEGER NOT NULL, feedback_bits INTEGER NOT NULL,
    closed INTEGER NOT NULL, doubted_attempt BLOB, peer_revision INTEGER NOT NULL DEFAULT 0, lapsed INTEGER NOT NULL DEFAULT 0) WITHOUT ROWID;
INSERT INTO "blocks" VALUES('cut',X'02DA2553D997363A',1.79775579372114181512e+09,1234,100,50,0,X'000102030405060708090A0B0C0D0E0F',1,0);
INSERT INTO "blocks" VALUES('done',X'75F66549682DF597',1.79775579372201943398e+09,57,8,20,1,NULL,0,0);
INSERT INTO "blocks" VALUES('lapsed',X'1F3A',1797000000.0,700,0,19,0,NULL,0,1);
CREATE TABLE outcomes (
    id TEXT PRIMARY KEY, created REAL NOT NULL, report TEXT NOT NULL, seed BLOB NOT NULL,
    attempt BLOB NOT NULL, corrections BLOB NOT NULL, discards BLOB NOT NULL);
INSERT INTO "outcomes" VALUES('done',1.79775579372212600702e+09,'{"status": "reconciled", "reason": null, "block_id": "done", "method": "winnow", "input_bits": 64, "sampled_bits": 8, "discarded_bits": 8, "key_bits": 48, "leaked_bits": 41, "feedback_bits": 0, "corrected_errors": null, "qber": null, "efficiency": null, "net_efficiency": null, "round_trips": 0, "messages": 0, "wire_bytes": 0, "epsilon_correct": 0.0, "authentication_bits": 0, "epsilon_forgery": null, "kernel": null, "seconds": 0.0}',X'8000000000000005',X'000102030405060708090A0B0C0D0E0F',X'00100000000001',X'F000000000000F');
CREATE TABLE pad_keys (id TEXT PRIMARY KEY, digest BLOB NOT NULL UNIQUE, first_pad INTEGER NOT NULL,
    pads INTEGER NOT NULL);
INSERT INTO "pad_keys" VALUES('init',X'471FB943AA23C511F6F72F8D1652D9C880CFA392AD80503120547703E56A2BE5',0,2);
CREATE TABLE pads (number INTEGER PRIMARY KEY, pad BLOB NOT NULL);
INSERT INTO "pads" VALUES(1,X'404142434445464748494A4B4C4D4E4F505152535455565758595A5B5C5D5E5F606162636465666768696A6B6C6D6E6F707172737475767778797A7B7C7D7E7F');
CREATE INDEX outcomes_by_age ON outcomes (created);
CREATE UNIQUE INDEX pad_keys_in_order ON pad_keys (first_pad);
CREATE INDEX blocks_by_age ON blocks (lapsed, updated);
COMMIT;
PRAGMA user_version = 2;
