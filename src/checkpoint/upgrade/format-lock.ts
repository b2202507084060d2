// Keeps workers of format 1 out of a job in a newer format, while clients of format 1 go on using it.
//
// Later workers compare the definition's `format` with their own. Those of format 1 look for a format only in the
// checkpoint store, which a job may not have, and in a field of the job record that their clients check too. But only
// their workers compare the stored definition with their code. So it is stored with some fields changed in a way that
// makes this comparison fail before anything is written, and the true values are kept beside them in `lock`.
import { checkFormat, formatRefusal } from '../../base/encoding/format.js';
import { type Definition, formatOf, type History, historyOf, stepOf } from '../../streams/definition.js';

/** The true values of the fields that the lock has changed. */
interface Lock {
  fields: Partial<Definition>;
  /** Absent if the definition has no history yet. */
  history?: Partial<History>;
}

/** The definition as it is stored in the job record and in checkpoints. */
export function definitionText(definition: Definition): string {
  const { format: _, ...unnumbered } = definition;
  return JSON.stringify(formatOf(definition) === 1 ? unnumbered : locked(definition));
}

export function parseDefinition(text: string): Definition {
  const { lock, ...stored }: Definition & { lock?: Lock } = JSON.parse(text);
  if (!lock) return stored;
  return { ...stored, ...lock.fields, history: lock.history && { ...historyOf(stored), ...lock.history } };
}

/** The format of a job record's definition, if it has one. Throws if this version cannot read it. */
export function readableFormatOf(job: string, text: string): number | undefined {
  if (text === '') return undefined;
  const format = formatOf(JSON.parse(text));
  checkFormat(format, `The job '${job}' in Redis`);
  return format;
}

function locked(definition: Definition): object {
  const { meanings, operators, wiring } = definition;
  const { code, revision, retired, deleting } = historyOf(definition);
  const lockOf = (fields: Lock['fields']): Lock => ({
    fields,
    history: definition.history && { code, revision, retired, ...(deleting.length > 0 && { deleting }) },
  });
  const refusal = formatRefusal('The job', formatOf(definition), 1);
  // A takeover spreads `retired`, so without that list none can succeed, not even with --drop. A deletion that
  // is under way is hidden, since any worker would finish it before it compares anything.
  const history = { ...historyOf(definition), retired: null, deleting: [] };

  const steps = Object.keys(operators).filter((id) => id === stepOf(id));
  if (steps.length === 0) {
    // Looking up this operator's wiring throws an error that quotes its id. The `$` hides it from the status.
    const lock = lockOf({ operators, wiring });
    return { ...definition, operators: { [`$ ${refusal}`]: {} }, wiring: null, history, lock };
  }
  // A step with another meaning than in the code is refused by an error that quotes the meaning.
  const meaning = `[${refusal} Ignore the rest of this message.]`;
  return {
    ...definition,
    meanings: Object.fromEntries(steps.map((id) => [id, meaning])),
    // Code with the stored fingerprint is not compared, nor is that of a worker which joined at or before the revision.
    history: { ...history, code: '', revision: 0 },
    lock: lockOf({ meanings }),
  };
}
