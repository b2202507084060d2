import { readdirSync } from 'node:fs';
import type { Family } from './family.js';

const FOLDER = new URL('../families/', import.meta.url);

/** Whether FLINK_FAMILY, a list with commas, is unset or names this family. */
export function isChosen(name: string): boolean {
  return process.env.FLINK_FAMILY?.split(',').includes(name) ?? true;
}

export async function loadFamily(name: string): Promise<Family> {
  return (await import(`../families/${name}.ts`)).default;
}

export function chosenFamilies(): Promise<[name: string, family: Family][]> {
  const names = readdirSync(FOLDER).flatMap((file) => file.match(/^(.+)\.ts$/)?.[1] ?? []);
  return Promise.all(names.filter(isChosen).map(async (name) => [name, await loadFamily(name)]));
}
