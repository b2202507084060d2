import { expect, test } from 'vitest';
import { metricsReport } from '../../scripts/api/metrics.js';
import { variablesReport } from '../../scripts/api/variables.js';

test('the report has the variables of flags, and those of the tokens, which have none', () => {
  const variables = variablesReport().split('\n');
  expect(variables).toEqual(expect.arrayContaining(['KEYLOOM_REDIS', 'KEYLOOM_TOKEN', 'KEYLOOM_READ_TOKEN']));
  expect(variables).not.toContain('KEYLOOM_YES');
});

test('the report has the type and labels of metrics, also of those that only some workers have', async () => {
  expect((await metricsReport()).split('\n')).toEqual(
    expect.arrayContaining([
      'keyloom_checkpoint_size_bytes: gauge {keyloom_job}',
      'keyloom_latency_seconds: histogram {id, keyloom_job, kind, le}',
      'keyloom_source_lag_records: gauge {keyloom_job, source}',
      'keyloom_user_NAME_total: counter {keyloom_job}',
    ]),
  );
});
