CREATE TABLE public.account (
    id integer NOT NULL,
    balance integer NOT NULL,
    note text,
    price numeric(8,2),
    ratio double precision,
    seen timestamp with time zone,
    extra jsonb,
    raw bytea,
    tags integer[],
    absent text
);
CREATE TABLE public.copied (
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
	(0, 100, 'ñ "q"', 12.50, 0.1, '2024-03-31 02:30:00.0009+00', '{"a": null}', '\x01ff', '{1,2}', NULL),
	(6, 101, 'ñ "q"', 12.50, 0.1, '2024-03-31 02:30:00.0009+00', '{"a": null}', '\x01ff', '{1,2}', NULL),
	(8, 1, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.copied VALUES
	(1, 100);
INSERT INTO public.entente_markers VALUES
	('2853a7e6a863-115q8b-9.a942b37c', 'committed', NULL);
INSERT INTO public.entente_ticket VALUES
	(1, 0);
ALTER TABLE ONLY public.account
    ADD CONSTRAINT account_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.copied
    ADD CONSTRAINT copied_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.entente_markers
    ADD CONSTRAINT entente_markers_pkey PRIMARY KEY (marker);
ALTER TABLE ONLY public.entente_ticket
    ADD CONSTRAINT entente_ticket_pkey PRIMARY KEY (id);
