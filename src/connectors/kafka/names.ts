import { show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';

/** For a group, a client id, a header or a prefix of transactional ids. */
export function checkName(name: string, what: string): string {
  if (typeof name !== 'string' || name.length < 1 || name.length > 255) {
    throw new SetupError(`${what} is ${show(name)}, but it must be text of 1 to 255 characters.`);
  }
  return name;
}

/** Why Kafka would refuse a topic name, if it would. */
export function topicFault(topic: unknown): string | undefined {
  if (typeof topic === 'string' && /^(?!\.\.?$)[\w.-]{1,249}$/.test(topic)) return undefined;
  return `${show(topic)} is not a Kafka topic name: use 1 to 249 letters, digits, dots, dashes or underscores.`;
}

export function checkTopic(topic: string, what: string): string {
  const fault = topicFault(topic);
  if (fault) throw new SetupError(`${what}: ${fault}`);
  return topic;
}
