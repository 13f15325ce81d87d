BEGIN;
CREATE TABLE public.account (
    id integer NOT NULL,
    balance integer NOT NULL
);
CREATE TABLE public.entente_markers (
    marker text NOT NULL COLLATE pg_catalog."C",
    outcome character varying(9) NOT NULL,
    note text
);
CREATE TABLE public.entente_ticket (
    id integer NOT NULL,
    ticket bigint NOT NULL
);
INSERT INTO public.account VALUES
	(3, 100),
	(4, 100);
INSERT INTO public.entente_ticket VALUES
	(1, 0);
ALTER TABLE ONLY public.account
    ADD CONSTRAINT account_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.entente_markers
    ADD CONSTRAINT entente_markers_pkey PRIMARY KEY (marker);
ALTER TABLE ONLY public.entente_ticket
    ADD CONSTRAINT entente_ticket_pkey PRIMARY KEY (id);
COMMIT;
BEGIN;
UPDATE public.account SET balance = 101 WHERE id = 3;
PREPARE TRANSACTION 'entente.2853a7e6a863-115q8b-3.88a6b225';
BEGIN;
UPDATE public.account SET balance = 101 WHERE id = 4;
PREPARE TRANSACTION 'entente.2853a7e6a863-115q8b-4.88a6b225.ba1c464e';
