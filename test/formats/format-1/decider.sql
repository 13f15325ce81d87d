BEGIN TRANSACTION;
CREATE TABLE account (id integer primary key, balance integer not null);
INSERT INTO account VALUES(2,100);
INSERT INTO account VALUES(6,100);
CREATE TABLE entente_markers (marker text primary key, outcome varchar(9) not null, note text) without rowid;
CREATE TABLE entente_ticket (id integer primary key, ticket bigint not null) without rowid;
INSERT INTO entente_ticket VALUES(1,0);
COMMIT;
