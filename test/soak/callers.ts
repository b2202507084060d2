import { type Client, connect } from 'keyloom';
import { Random } from '../flink/support/random.js';
import { inventory } from './cache/job.js';
import type { InventoryState } from './cache/workload.js';
import { account } from './job.js';
import { ACCOUNTS, type AccountState, depositId, JOB, type Request } from './workload.js';

const EVERY_MS = 100;
/** Few accounts, so that one client has several messages under way to each. */
const TARGETS = ACCOUNTS.slice(0, 6);
/** A request that is safe to repeat must get through, however long the faults last. */
const REPEATABLE_TIMEOUT = '1h';
const PLAIN_TIMEOUT = '5s';
const READS_AT_ONCE = 200;

interface Manner {
  verb: 'call' | 'send';
  safety: 'durable' | 'idempotent' | 'plain';
}

/** Two clients that pay money in, by every kind of request, and note what they are told. */
export class Callers {
  private readonly open = new Set<Promise<void>>();
  private readonly random: Random;
  private readonly timer: NodeJS.Timeout;

  static async start(
    seed: string,
    redis: string,
    requests: Request[],
    fail: (reason: string) => void,
  ): Promise<Callers> {
    return new Callers(seed, await Promise.all([connect(JOB, { redis }), connect(JOB, { redis })]), requests, fail);
  }

  private constructor(
    seed: string,
    private readonly clients: Client[],
    private readonly requests: Request[],
    private readonly fail: (reason: string) => void,
  ) {
    const random = new Random(`${seed}/clients`);
    this.random = random;
    this.timer = setInterval(() => {
      const safety = random.pick(['durable', 'idempotent', 'plain', 'plain']);
      void this.deposit({ verb: random.pick(['call', 'send']), safety });
    }, EVERY_MS);
  }

  /** Resolves once the job has run a handler and completed a checkpoint, both after this call. */
  roundTrip(): Promise<void> {
    return this.deposit({ verb: 'call', safety: 'durable' });
  }

  stopRequesting(): void {
    clearInterval(this.timer);
  }

  /** Makes no more requests, and waits for the open ones. */
  async settle(): Promise<void> {
    this.stopRequesting();
    await Promise.all(this.open);
  }

  async state(): Promise<{ accounts: Map<string, AccountState>; deadLetters: number }> {
    const client = this.clients[0]!;
    const accounts = await Promise.all(ACCOUNTS.map(async (key) => [key, await client.state(account, key)] as const));
    return { accounts: new Map(accounts), deadLetters: (await client.deadLetters()).length };
  }

  async inventoryState(keys: Iterable<string>): Promise<Map<string, InventoryState>> {
    const state = new Map<string, InventoryState>();
    const read = async (key: string): Promise<unknown> => state.set(key, await this.clients[0]!.state(inventory, key));
    for (const left = [...keys]; left.length > 0; ) await Promise.all(left.splice(0, READS_AT_ONCE).map(read));
    return state;
  }

  async close(): Promise<void> {
    this.stopRequesting();
    await Promise.all(this.clients.map((client) => client.close()));
  }

  private deposit({ verb, safety }: Manner): Promise<void> {
    const number = this.random.int(0, this.clients.length - 1);
    const input = { sender: `client-${number}`, serial: this.requests.length, amount: this.random.int(1, 1000) };
    const durable = safety === 'durable';
    const request: Request = { ...input, account: this.random.pick(TARGETS), durable, sentAt: performance.now() };
    this.requests.push(request);
    const options = {
      durable,
      timeout: safety === 'plain' ? PLAIN_TIMEOUT : REPEATABLE_TIMEOUT,
      ...(safety === 'idempotent' && { idempotencyKey: depositId(input) }),
    } as const;
    const asking: Promise<unknown> = this.clients[number]![verb](account, request.account, options).deposit(input);
    const settled: Promise<void> = asking
      .then(
        (reply) => void Object.assign(request, { acknowledgedAt: performance.now(), reply }),
        ({ name, message }: Error) => {
          const isInDoubt = name === 'TimeoutError' || message.includes('may or may not have arrived');
          if (safety !== 'plain' || !isInDoubt)
            this.fail(`the ${safety} ${verb} ${depositId(input)} failed: ${message}`);
        },
      )
      .finally(() => this.open.delete(settled));
    this.open.add(settled);
    return settled;
  }
}
