BEGIN TRANSACTION;
CREATE TABLE blocks (
        id TEXT PRIMARY KEY, digest BLOB NOT NULL, updated REAL NOT NULL,
        spent_bits INTEGER NOT NULL, sampled_bits INTEGER NOT NULL, feedback_bits INTEGER NOT NULL,
        closed INTEGER NOT NULL, doubted_attempt BLOB, peer_revision INTEGER NOT NULL DEFAULT 0, lapsed INTEGER NOT NULL DEFAULT 0) WITHOUT ROWID;
INSERT INTO "blocks" VALUES('long',X'11EAF25E9E85EDEE',1.79784930808977699281e+09,900,0,53,1,NULL,0,0);
CREATE TABLE outcomes (
        id TEXT PRIMARY KEY, created REAL NOT NULL, report TEXT NOT NULL, seed BLOB NOT NULL,
        attempt BLOB NOT NULL, corrections BLOB NOT NULL, discards BLOB NOT NULL, sparse INTEGER NOT NULL DEFAULT 0);
INSERT INTO "outcomes" VALUES('long',1.79784930809247279169e+09,'{"status":"reconciled","reason":null,"block_id":"long","method":"polar","input_bits":524288,"sampled_bits":0,"discarded_bits":0,"key_bits":524288,"leaked_bits":900,"feedback_bits":53,"corrected_errors":4,"qber":7.62939453125e-6,"efficiency":null,"net_efficiency":null,"round_trips":0,"messages":0,"wire_bytes":0,"epsilon_correct":0.0,"authentication_bits":0,"epsilon_forgery":null,"kernel":null,"seconds":0.0}',X'0000000000000007',X'000102030405060708090A0B0C0D0E0F',X'000001008181818189810841088A044818',X'',1);
CREATE TABLE pad_keys (id TEXT PRIMARY KEY, digest BLOB NOT NULL UNIQUE, first_pad INTEGER NOT NULL,
        pads INTEGER NOT NULL);
CREATE TABLE pads (number INTEGER PRIMARY KEY, pad BLOB NOT NULL);
CREATE INDEX outcomes_by_age ON outcomes (created);
CREATE UNIQUE INDEX pad_keys_in_order ON pad_keys (first_pad);
CREATE INDEX blocks_by_age ON blocks (lapsed, updated);
COMMIT;
PRAGMA user_version = 3;
