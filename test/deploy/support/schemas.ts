import { createRequire } from 'node:module';
import type { Manifest } from './chart.js';

interface Validator {
  (value: unknown): boolean;
  errors?: { instancePath: string; message: string }[];
}

const PACKAGES: Record<string, string> = {
  'keda.sh': '@kubernetes-models/keda',
  'monitoring.coreos.com': '@kubernetes-models/prometheus-operator',
};

const require = createRequire(import.meta.url);

/**
 * Checks a manifest against the OpenAPI schema of its kind. Those schemas let unknown fields pass, which
 * `kubectl --validate=strict` does not, so a field that the compiled validator never reads counts as a fault too.
 */
export function faultsOf(manifest: Manifest): string[] {
  const { apiVersion, kind } = manifest;
  const model = require(`${PACKAGES[apiVersion.split('/')[0]!] ?? 'kubernetes-models'}/${apiVersion}/${kind}`)[kind];
  const unread = new Set<string>();
  const watched = watch(manifest, '', unread) as object;
  try {
    model.prototype.validate.call(watched);
  } catch (error) {
    const { errors } = error as Validator;
    if (!errors) throw error;
    return errors.map(({ instancePath, message }) => `${instancePath} ${message}`);
  }
  return [...unread].map((path) => `${path} is unknown`);
}

/** A copy of `value` that takes the path of each field out of `unread` when the field is read. */
function watch(value: unknown, path: string, unread: Set<string>): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map((item, index) => watch(item, `${path}/${index}`, unread));
  const copy = {};
  for (const [name, field] of Object.entries(value)) {
    unread.add(`${path}/${name}`);
    const watched = watch(field, `${path}/${name}`, unread);
    const get = (): unknown => {
      unread.delete(`${path}/${name}`);
      return watched;
    };
    Object.defineProperty(copy, name, { enumerable: true, get });
  }
  return copy;
}
