import { join } from 'node:path';
import { parse } from 'yaml';
import { DEPLOY, outputOf } from './tools.js';

export interface Service {
  image?: string;
  build?: { context: string; dockerfile: string };
  environment?: Record<string, string>;
  ports?: string[];
  volumes?: string[];
}

/** The services of a Compose file, as Compose has checked and resolved them. That needs no engine. */
export async function servicesOf(file = join(DEPLOY, 'compose.yaml')): Promise<Record<string, Service>> {
  return parse(await outputOf('docker-compose', ['--file', file, 'config'])).services;
}
