import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(`./src/${path}`, import.meta.url));

/** The tests of Redis's layouts once more, on Debian 13's Valkey or Redis. */
const onNewerServer = (server: string) => ({
  extends: true as const,
  test: {
    name: `redis-on-${server}-8`,
    include: ['test/redis/{cluster,sentinel,permissions,newer-server.live}.test.ts'],
    env: { KEYLOOM_TEST_SERVER: server },
  },
});

export default defineConfig({
  resolve: {
    alias: [
      { find: /^keyloom$/, replacement: source('index.ts') },
      { find: /^keyloom\/(\w+)$/, replacement: source('$1/index.ts') },
    ],
  },
  test: {
    testTimeout: 120_000,
    hookTimeout: 120_000,
    maxWorkers: 2,
    env: { AWS_EC2_METADATA_DISABLED: 'true' },
    projects: [
      { extends: true, test: { name: 'main', include: ['test/**/*.test.ts'], exclude: ['test/**/*.live.test.ts'] } },
      { extends: true, test: { name: 'dashboard', include: ['test/dashboard/**/*.live.test.ts'] } },
      { extends: true, test: { name: 'deploy', include: ['test/deploy/**/*.live.test.ts'] } },
      { extends: true, test: { name: 'flink', include: ['test/flink/**/*.live.test.ts'] } },
      { extends: true, test: { name: 'kafka', include: ['test/{kafka,postgres}/**/*.live.test.ts'] } },
      { extends: true, test: { name: 'savepoints', include: ['test/savepoints/**/*.live.test.ts'] } },
      { extends: true, test: { name: 'redis-tls', include: ['test/redis/tls.live.test.ts'] } },
      onNewerServer('valkey'),
      onNewerServer('redis'),
    ],
  },
});
