-- How far each lane of each sink has written, and which writer may go on.
CREATE TABLE IF NOT EXISTS keyloom_positions (
  job text,
  sink text,
  lane integer,
  owner uuid NOT NULL,
  position text,
  PRIMARY KEY (job, sink, lane)
);

-- The output of job.ts. It has no unique key, since the sink needs none to write each row once.
CREATE TABLE IF NOT EXISTS ledger (
  account text NOT NULL,
  amount bigint NOT NULL,
  balance bigint NOT NULL
);
