import errors from 'kafkajs/src/protocol/error.js';
import { SetupError } from '../../../base/errors.js';

/** The error codes of Kafka's protocol that this client handles specially. */
export const Code = {
  offsetOutOfRange: 1,
  unknownTopic: 3,
  leaderNotAvailable: 5,
  messageTooLarge: 10,
  invalidTopic: 17,
  recordListTooLarge: 18,
  unknownMember: 25,
  topicNotAuthorized: 29,
  groupNotAuthorized: 30,
  clusterNotAuthorized: 31,
  invalidTimestamp: 32,
  unsupportedMechanism: 33,
  illegalSaslState: 34,
  duplicateSequence: 46,
  invalidProducerEpoch: 47,
  invalidTransactionTimeout: 50,
  concurrentTransactions: 51,
  transactionNotAuthorized: 53,
  notAttempted: 55,
  authenticationFailed: 58,
  unsupportedCompression: 76,
  invalidRecord: 87,
} as const;

/** Codes that mean a wrong ACL or setting, which retrying cannot fix. */
const SETUP_ERROR_CODES: number[] = [
  Code.topicNotAuthorized,
  Code.groupNotAuthorized,
  Code.clusterNotAuthorized,
  Code.transactionNotAuthorized,
  Code.invalidTopic,
  Code.invalidTransactionTimeout,
  Code.unsupportedCompression,
];

/** A broker answered with an error code. */
export class BrokerError extends Error {
  override name = 'KafkaError';

  constructor(
    message: string,
    readonly errorCode: number,
    readonly retriable: boolean,
  ) {
    super(message);
  }
}

/** No response came, so the request may or may not have taken effect. */
export class Unreachable extends Error {
  override name = 'KafkaError';
}

/** Creates the error for a broker's error code. `action` completes the words "Kafka refused to". */
export function brokerError(code: number, action: string): Error {
  const known = errors.errorCodes.find((entry) => entry.code === code);
  const reason =
    code === Code.invalidProducerEpoch
      ? 'a newer writer has taken over, or the transaction ran past its timeout'
      : known
        ? `${known.message.replace(/\.$/, '')} (${known.type})`
        : `error code ${code}`;
  const message = `Kafka refused to ${action}: ${reason}.`;
  if (SETUP_ERROR_CODES.includes(code)) return new SetupError(message);
  return new BrokerError(message, code, known?.retriable ?? false);
}

export function mustSucceed(code: number, action: string): void {
  if (code !== 0) throw brokerError(code, action);
}

export function hasErrorCode(error: unknown, ...codes: number[]): error is BrokerError {
  return error instanceof BrokerError && codes.includes(error.errorCode);
}
