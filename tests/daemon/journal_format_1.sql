-- A journal as format 1 was first written, left by a kill. Every release must open it: never edit it.
BEGIN TRANSACTION;
CREATE TABLE commands (
        id INTEGER PRIMARY KEY, time_s REAL NOT NULL, device TEXT NOT NULL,
        from_position INTEGER, to_position INTEGER, q_kvar REAL, p_pct REAL,
        reason TEXT NOT NULL, user TEXT, outcome TEXT NOT NULL
    );
INSERT INTO "commands" VALUES(1,1800000090.0,'g1',NULL,NULL,200.0,100.0,'an operator''s order','operator','accepted');
INSERT INTO "commands" VALUES(2,1800000090.0,'c1',1,0,NULL,NULL,'an operator''s order','operator','confirmed');
INSERT INTO "commands" VALUES(11,1800000614.0,'t1',1,2,NULL,NULL,'94.88% is 3.62% below the 98.50% wanted, outside the outer band',NULL,'intended');
CREATE TABLE events (
        id INTEGER PRIMARY KEY, time_s REAL NOT NULL, kind TEXT NOT NULL, device TEXT,
        text TEXT NOT NULL, user TEXT
    );
INSERT INTO "events" VALUES(1,1800000090.0,'order','g1','put g1 in manual','operator');
INSERT INTO "events" VALUES(2,1800000090.0,'order','g1','set 200 kvar and 100% power on g1','operator');
INSERT INTO "events" VALUES(3,1800000090.0,'order','c1','put c1 in manual','operator');
INSERT INTO "events" VALUES(4,1800000090.0,'order','c1','open c1 by one module','operator');
INSERT INTO "events" VALUES(5,1800000093.0,'order','c1','tag out c1: blown fuse','operator');
INSERT INTO "events" VALUES(6,1800000094.0,'alarm','c1','tagged raised: tagged out: blown fuse (operator)',NULL);
INSERT INTO "events" VALUES(7,1800000094.0,'alarm','c1','uncommanded_move raised: locked out: it moved from 1 to 0 without a command',NULL);
INSERT INTO "events" VALUES(8,1800000094.0,'settings','t1','adopted: Wider band. Fewer steps',NULL);
INSERT INTO "events" VALUES(9,1800000094.0,'lockout','c1','locked out: it moved from 1 to 0 without a command',NULL);
INSERT INTO "events" VALUES(10,1800000613.0,'order',NULL,'reduce the voltage by 1.5%','operator');
INSERT INTO "events" VALUES(11,1800000614.0,'alarm',NULL,'voltage_reduction raised: the voltage is reduced by 1.5%',NULL);
CREATE TABLE minutes (
        meter TEXT NOT NULL, time_s REAL NOT NULL, v_pct REAL NOT NULL, i_a REAL, p_kw REAL, q_kvar REAL,
        position INTEGER, wanted_pct REAL, planned INTEGER NOT NULL, PRIMARY KEY (meter, time_s)
    ) WITHOUT ROWID;
INSERT INTO "minutes" VALUES('t1',1800000000.0,1.00156717391304326267e+02,300.172,6826.734,2243.839,NULL,100.0,0);
INSERT INTO "minutes" VALUES('t1',1800000060.0,1.00154376811594204355e+02,299.545,6812.317,2239.1,1,100.0,0);
CREATE TABLE state (key TEXT PRIMARY KEY, time_s REAL NOT NULL, json TEXT NOT NULL) WITHOUT ROWID;
INSERT INTO "state" VALUES('alarms',1800000614.0,'[{"device": "c1", "code": "uncommanded_move", "text": "locked out: it moved from 1 to 0 without a command", "since_wall_s": 1800000094.0, "active": true, "acknowledged": false, "shelved_until_wall_s": null}, {"device": null, "code": "voltage_reduction", "text": "the voltage is reduced by 1.5%", "since_wall_s": 1800000614.0, "active": true, "acknowledged": false, "shelved_until_wall_s": null}, {"device": "c1", "code": "tagged", "text": "tagged out: blown fuse (operator)", "since_wall_s": 1800000094.0, "active": true, "acknowledged": false, "shelved_until_wall_s": null}]');
INSERT INTO "state" VALUES('device:c1',1800000391.0,'{"kind": "capacitor", "manual": true, "tag": "blown fuse (operator)", "lockout": ["uncommanded_move", "locked out: it moved from 1 to 0 without a command"], "position": 0, "operations": 1, "move_ages_s": [300], "latches": [], "flight": null, "discharge_left_s": 0.0}');
INSERT INTO "state" VALUES('device:g1',1800000090.0,'{"kind": "generator", "manual": true, "tag": null, "lockout": null, "held": {"q_kvar": 200, "p_pct": 100.0}}');
INSERT INTO "state" VALUES('device:t1',1800000614.0,'{"kind": "tap_changer", "manual": false, "tag": null, "lockout": null, "position": 1, "operations": 0, "move_ages_s": [], "latches": [], "flight": {"command": 11, "move": [1, 2], "accepted": false}, "wear": 0.0, "adopted": {"settings": {"law": {"no_load_pct": 100.0, "rated_load_pct": 100.0, "min_pct": 95.0, "max_pct": 105.0}, "inner_width_pct": 2.0, "outer_width_pct": 5.0, "delay_s": 30.0, "next_delay_s": 5.0, "sample_s": 0.0, "inverse_time": false}, "instead_of": {"law": {"no_load_pct": 100.0, "rated_load_pct": 100.0, "min_pct": 95.0, "max_pct": 105.0}, "inner_width_pct": 1.6, "outer_width_pct": 5.0, "delay_s": 30.0, "next_delay_s": 5.0, "sample_s": 0.0, "inverse_time": false}, "left_s": 85879.0}, "rest_left_s": 0.0}');
INSERT INTO "state" VALUES('site',1800000613.0,'{"mode": "auto", "file_mode": "auto", "reduction_stage": 1, "switching_at": null}');
CREATE TABLE ten_minutes (
        meter TEXT NOT NULL, time_s REAL NOT NULL, a_pct REAL NOT NULL, b_pct REAL, c_pct REAL,
        PRIMARY KEY (meter, time_s)
    ) WITHOUT ROWID;
INSERT INTO "ten_minutes" VALUES('c1',1800000000.0,1.00021952314042465563e+02,1.00020502442496876942e+02,1.00021631002279846715e+02);
INSERT INTO "ten_minutes" VALUES('g1',1800000000.0,1.00097054970830498629e+02,1.0009786497694457808e+02,1.00098835178448467789e+02);
INSERT INTO "ten_minutes" VALUES('t1',1800000000.0,1.00163766805328307901e+02,1.00164476628361768465e+02,1.00163937120424392898e+02);
CREATE INDEX commands_by_time ON commands (time_s);
CREATE INDEX commands_kept ON commands (time_s) WHERE to_position IS NOT NULL OR user IS NOT NULL;
CREATE INDEX commands_intended ON commands (id) WHERE outcome = 'intended';
CREATE INDEX events_by_time ON events (time_s);
COMMIT;
PRAGMA user_version = 1;
