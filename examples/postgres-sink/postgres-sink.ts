import { randomUUID } from 'node:crypto';
import { SetupError, type Sink, type SinkBatch, type SinkContext, type SinkWriter } from 'keyloom';
import pg from 'pg';

export interface PostgresSinkOptions {
  /** A `postgres://` address. */
  url: string;
  /** An existing table. */
  table: string;
  /** The columns to fill, each from the record's property of the same name. */
  columns: string[];
}

// SQLSTATE classes. Waiting cures neither a wrong login, database, table or column, nor a row that does not fit.
const WRONG_SETUP = /^(28|3D|42)/;
const BAD_ROW = /^(22|23)/;

const codeOf = (error: unknown): string => (error instanceof pg.DatabaseError && error.code) || '';

/** Inserts each record as a row, exactly once: a batch and its position go into one transaction. */
export function postgresSink<T extends object>({ url, table, columns }: PostgresSinkOptions): Sink<T> {
  const target = pg.escapeIdentifier(table);
  const names = columns.map((column) => pg.escapeIdentifier(column)).join(', ');
  const insertSql = `INSERT INTO ${target} (${names}) SELECT ${names} FROM json_populate_recordset(NULL::${target}, $1)`;

  async function connect(signal: AbortSignal): Promise<pg.Client> {
    const client = new pg.Client({
      connectionString: url,
      connectionTimeoutMillis: 10_000,
      query_timeout: 60_000,
      // Frees the locks of a worker that stalls inside a transaction.
      idle_in_transaction_session_timeout: 10_000,
    });
    // A lost connection fails the next query, and Keyloom then opens the sink again.
    client.on('error', () => {});
    const end = (): void => void client.end();
    signal.addEventListener('abort', end);
    client.once('end', () => signal.removeEventListener('abort', end));
    await client.connect().catch((error: unknown) => fail(client, error));
    return client;
  }

  async function fail(client: pg.Client, error: unknown): Promise<never> {
    // Closing the connection rolls back its transaction.
    await client.end();
    if (!WRONG_SETUP.test(codeOf(error))) throw error;
    throw new SetupError(`PostgreSQL refuses rows for ${target}: ${(error as Error).message}.`);
  }

  /** A bad row would fail its batch for ever, so it is tracked down by halving, and becomes a dead letter. */
  async function insert(client: pg.Client, records: T[], batch: SinkBatch<T>): Promise<void> {
    const rows = JSON.stringify(records, (_, value) => (typeof value === 'bigint' ? String(value) : value));
    await client.query('SAVEPOINT rows');
    try {
      await client.query(insertSql, [rows]);
      await client.query('RELEASE rows');
    } catch (error) {
      if (!BAD_ROW.test(codeOf(error))) throw error;
      await client.query('ROLLBACK TO rows; RELEASE rows');
      if (records.length === 1) return batch.reject(records[0]!, error);
      const half = Math.floor(records.length / 2);
      await insert(client, records.slice(0, half), batch);
      await insert(client, records.slice(half), batch);
    }
  }

  async function open({ job, id, lane, signal }: SinkContext): Promise<SinkWriter<T>> {
    const client = await connect(signal);
    const claim = [job, id, lane, randomUUID()];
    // One statement fences the lane's older writers and reads the last position that they committed.
    const { rows } = await client
      .query<{ position: string | null }>(
        `INSERT INTO keyloom_positions (job, sink, lane, owner) VALUES ($1, $2, $3, $4)
         ON CONFLICT (job, sink, lane) DO UPDATE SET owner = $4 RETURNING position`,
        claim,
      )
      .catch((error: unknown) => fail(client, error));

    async function write(batch: SinkBatch<T>): Promise<void> {
      await client.query('BEGIN');
      for await (const { records } of batch.chunks) await insert(client, records, batch);
      // This comes last, so that the lane's row is locked only briefly and a newer writer need not wait for this one.
      const { rowCount } = await client.query(
        'UPDATE keyloom_positions SET position = $5 WHERE (job, sink, lane, owner) = ($1, $2, $3, $4)',
        [...claim, batch.position],
      );
      if (rowCount !== 1) throw new Error(`Another worker has taken over lane ${lane}.`);
      await client.query('COMMIT');
    }

    return {
      position: rows[0]?.position ?? undefined,
      write: (batch) => write(batch).catch((error: unknown) => fail(client, error)),
      close: () => client.end(),
    };
  }

  return {
    open,
    async check({ signal }) {
      const client = await connect(signal);
      await client.query(insertSql, ['[]']).catch((error: unknown) => fail(client, error));
      await client.end();
    },
  };
}
