import { actor, job, value } from 'keyloom';

export const counter = actor('counter', {
  state: { total: value(0) },
  handlers: {
    add(ctx, amount: number) {
      ctx.state.total.update((total) => total + amount);
      return ctx.state.total.get();
    },
    pid: () => process.pid,
  },
});

export default job('counting', { actors: [counter] });
