import { show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';

/** Validates a group id, a client id, a header name or a prefix of transactional ids. */
export function checkName(name: string, what: string): string {
  if (typeof name !== 'string' || name.length < 1 || name.length > 255) {
    throw new SetupError(`${what} is ${show(name)}, but it must be text of 1 to 255 characters.`);
  }
  return name;
}

/** Says why Kafka would reject a topic name, or returns `undefined` for a valid name. */
export function topicNameProblem(topic: unknown): string | undefined {
  if (typeof topic === 'string' && /^(?!\.\.?$)[\w.-]{1,249}$/.test(topic)) return undefined;
  return `${show(topic)} is not a Kafka topic name: use 1 to 249 letters, digits, dots, dashes or underscores.`;
}

export function checkTopic(topic: string, what: string): string {
  const problem = topicNameProblem(topic);
  if (problem) throw new SetupError(`${what}: ${problem}`);
  return topic;
}
