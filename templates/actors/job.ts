import { actor, consoleSink, fileSource, job, list, TerminalError, typed } from 'keyloom';

type Choice = { user: string; item: string };

// One cart per user. A handler's state, timers and output commit together, once, whatever crashes.
export const cart = actor('cart', {
  state: { items: list<string>() },
  emits: typed<{ user: string; event: 'added' | 'ordered' | 'abandoned'; items: string[] }>(),
  handlers: {
    add(ctx, { item }: { item: string }) {
      if (typeof item !== 'string') throw new TerminalError('Name the item to add.', { code: 'no-item' });
      ctx.state.items.add(item);
      ctx.timers.set('abandoned', { after: '10m' }); // replaces the timer of the last item
      ctx.emit({ user: ctx.key, event: 'added', items: [item] });
    },
    checkOut(ctx) {
      const items = [...ctx.state.items.values()];
      if (items.length === 0) throw new TerminalError('The cart is empty.', { code: 'empty' });
      ctx.state.items.clear();
      ctx.timers.cancel('abandoned');
      ctx.emit({ user: ctx.key, event: 'ordered', items });
      return items;
    },
  },
  onTimer(ctx) {
    ctx.emit({ user: ctx.key, event: 'abandoned', items: [...ctx.state.items.values()] });
  },
});

const app = job('shop', { actors: [cart] });

// Messages come from streams like this one, and from clients, the command line and HTTP.
app
  .source('choices', fileSource<Choice>('choices.jsonl'))
  .keyBy((choice) => choice.user)
  .sendTo(cart, 'add');

app.outputOf(cart).sink('events', consoleSink());

export default app;
