// What the manual's fragments take for granted. bank.ts and registry.js are samples themselves.
import type * as Keyloom from 'keyloom';

declare global {
  type Aggregator<In, Accumulator, Out> = Keyloom.Aggregator<In, Accumulator, Out>;
  type Trigger<T, State> = Keyloom.Trigger<T, State>;

  const app: Keyloom.Job;
  const client: Keyloom.Client;
  const ctx: Keyloom.Context;

  type Login = { user: string; ok: boolean; time: number };
  type Order = { id: string; user: string; product: string };
  type Payee = { name: string; country: string };
  type Payment = { card: string; shop: string; category: string; amount: number };
  type Reading = { value: number };
  type Total = { shop: string; amount: number };

  const edits: Keyloom.Stream<{ user: string; added: number }>;
  const logins: Keyloom.Stream<Login>;
  const orders: Keyloom.Stream<Order>;
  const payments: Keyloom.Stream<Payment>;
  const rules: Keyloom.Stream<{ category: string; limit: number }>;
  const views: Keyloom.Stream<{ user: string; ad: string }>;
  const visits: Keyloom.Stream<{ ip: string }>;

  const account: typeof import('./bank.js').account;
  const addCountry: (payee: { name: string }) => Payee;
  const splitName: (payee: Payee) => Payee;
  const schemaRegistry: typeof import('./registry.js').schemaRegistry;
  const brokers: string;
  const GEO_URL: string;
}
