BEGIN TRANSACTION;
CREATE TABLE blocks (
        id TEXT PRIMARY KEY, digest BLOB NOT NULL, updated REAL NOT NULL,
        spent_bits INTEGER NOT NULL, sampled_bits INTEGER NOT NULL, feedback_bits INTEGER NOT NULL,
        closed INTEGER NOT NULL, doubted_attempt BLOB, peer_revision INTEGER NOT NULL DEFAULT 0, lapsed INTEGER NOT NULL DEFAULT 0, secret INTEGER NOT NULL DEFAULT 0, last_attempt BLOB NOT NULL DEFAULT x'', tested_bits INTEGER NOT NULL DEFAULT 0, layout BLOB NOT NULL DEFAULT x'', terms TEXT) WITHOUT ROWID;
INSERT INTO "blocks" VALUES('delivered',X'D48CF983D6234671',0.337789070999861,361,0,44,1,NULL,0,0,1,X'90EEA527A9407710B2C63ED1101EE192',0,X'','1400.0 1e-10 None');
CREATE TABLE counters (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
INSERT INTO "counters" VALUES('clock',0);
INSERT INTO "counters" VALUES('epsilon',1.00454747350886467761e-10);
INSERT INTO "counters" VALUES('spent',0);
CREATE TABLE link (id INTEGER PRIMARY KEY, saved REAL NOT NULL, notes TEXT NOT NULL);
INSERT INTO "link" VALUES(1,1.79817907077184844016e+09,'{"shares": [[0, 1.0, 1]], "blocks": [[17, 1500]]}');
CREATE TABLE loose_pads (key_id TEXT, position INTEGER, PRIMARY KEY (key_id, position)) WITHOUT ROWID;
CREATE TABLE outcomes (
        id TEXT PRIMARY KEY, created REAL NOT NULL, report TEXT NOT NULL, seed BLOB NOT NULL,
        attempt BLOB NOT NULL, corrections BLOB NOT NULL, discards BLOB NOT NULL, sparse INTEGER NOT NULL DEFAULT 0, hash_seed BLOB NOT NULL DEFAULT x'', tally TEXT NOT NULL DEFAULT 'null');
INSERT INTO "outcomes" VALUES('delivered',3.37851104000037594232e-01,'{"status":"reconciled","reason":null,"block_id":"delivered","method":"ldpc","input_bits":1500,"sampled_bits":0,"discarded_bits":0,"key_bits":1500,"leaked_bits":361,"feedback_bits":44,"corrected_errors":17,"qber":0.011333333333333334,"efficiency":2.688769992737643,"net_efficiency":2.688769992737643,"round_trips":2,"messages":4,"wire_bytes":473,"epsilon_correct":4.547473508864641e-13,"authentication_bits":0,"epsilon_forgery":null,"kernel":"avx512","seconds":0.0070177280003917986,"disclosed_elsewhere_bits":0,"peer_may_hold_key":false,"sample_errors":null,"sample_error_bits":0,"snr":null,"beta":null,"entropy_bits":1400.0,"epsilon_pa":1e-10,"leak_budget":null,"disclosed_bits":405,"variable_length_bits":56,"hashing_bits":64.43856189774725,"refill_bits":0,"secret_bits":874,"epsilon_total":1.0045474735088647e-10,"authentication":"tls","delivered":true}',X'82DC4FB22ABD45FB',X'90EEA527A9407710B2C63ED1101EE192',X'',X'',1,X'47C2FB02E71F6535CE6BE4EE08D828B0FEF2F857D1850F958F212E61A885884669F99EBA44B1CF773D2E6345DAA0DE3F6B0558DA22B41ACDC5B07E22338C1A959ED71E98CCB8E9195686310935DE068C8C58FF6F7FE990DA6996C3EBB2A32CE87D96B735E14789D7CDBCC6EAEA22D0432BA5E86FED56E5BEA1DB57446285BD69E4C47AB504656155131211D12F775DBB85FB9F188E9DFD8569FAE5228B0938A90444FAF3E6DA2D01264277C1F18456DE5CCBCC0865DE870BBA1179E0','null');
CREATE TABLE pad_keys (id TEXT PRIMARY KEY, digest BLOB NOT NULL UNIQUE, first_pad INTEGER NOT NULL,
        pads INTEGER NOT NULL);
CREATE TABLE pads (number INTEGER PRIMARY KEY, pad BLOB NOT NULL);
CREATE TABLE siftings (id TEXT PRIMARY KEY, written REAL NOT NULL,
        name BLOB NOT NULL, kept BLOB NOT NULL, mapped_code BLOB, mapped_corrections BLOB);
CREATE INDEX outcomes_by_age ON outcomes (created);
CREATE UNIQUE INDEX pad_keys_in_order ON pad_keys (first_pad);
CREATE INDEX blocks_by_age ON blocks (lapsed, updated);
CREATE INDEX blocks_by_digest ON blocks (digest);
COMMIT;
PRAGMA user_version = 8;
