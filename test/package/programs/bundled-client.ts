// Connects with the options in its first argument, does what the second names, and prints the result.
import { type Client, connect, TerminalError } from 'keyloom';
import { account } from './bundled-bank.js';

const ACTIONS: Record<string, (client: Client) => Promise<unknown>> = {
  async use(client) {
    const ann = client.call(account, 'ann');
    await client.send(account, 'ann').deposit(-1);
    await ann.remind();
    return {
      balance: await client.call(account, 'ann', { durable: true }).deposit(5),
      refusal: await ann.deposit(-1).catch((error) => error instanceof TerminalError && error.code),
      letters: await client.deadLetters(),
      workers: (await client.status()).workers.length,
    };
  },
  block: async (client) => ({ sent: await client.send(account, 'ann').block('unblock') }),
  crash: async (client) => ({ sent: await client.send(account, 'eve').crash() }),
  balance: async (client) => ({ balance: await client.call(account, 'ann').deposit(0) }),
};

connect('bank', JSON.parse(process.argv[2]!)).then(async (client) => {
  console.log(JSON.stringify(await ACTIONS[process.argv[3]!]!(client)));
  await client.close();
});
