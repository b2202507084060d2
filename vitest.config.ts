import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(`./src/${path}`, import.meta.url));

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
      { extends: true, test: { name: 'deploy', include: ['test/deploy/**/*.live.test.ts'] } },
      { extends: true, test: { name: 'flink', include: ['test/flink/**/*.live.test.ts'] } },
      { extends: true, test: { name: 'kafka', include: ['test/{kafka,postgres}/**/*.live.test.ts'] } },
    ],
  },
});
