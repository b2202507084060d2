// kafkajs has no types for the modules below its producer and consumer. These describe version 2.2.4, which is pinned.

declare module 'kafkajs/src/network/connection.js' {
  import type { Socket } from 'node:net';

  export default class Connection {
    constructor(options: {
      host: string;
      port: number;
      clientId: string;
      logger: object;
      sasl: object | null;
      connectionTimeout: number;
      reauthenticationThreshold: number;
      enforceRequestTimeout: boolean;
      socketFactory(options: { onConnect(): void }): Socket;
    });
    requestQueue: { pending: unknown[]; throttledUntil: number; scheduleCheckPendingRequests(): void; destroy(): void };
    sessionLifetime: { toNumber(): number };
    connect(): Promise<unknown>;
    authenticate(): Promise<void>;
    setVersions(versions: object): void;
    setSupportAuthenticationProtocol(supported: boolean): void;
    processData(data: Buffer): void;
    send(exchange: object): Promise<unknown>;
  }
}

declare module 'kafkajs/src/protocol/requests/index.js' {
  interface Definition {
    protocol(options: { version: number }): (fields: object) => {
      request: { apiKey: number; apiVersion: number; apiName: string; encode(): Promise<unknown> };
      response: { decode(payload: Buffer): Promise<unknown> };
    };
  }
  const definitions: { requests: Record<string, Definition> };
  export default definitions;
}

declare module 'kafkajs/src/protocol/encoder.js' {
  export default class Encoder {
    constructor(initialBytes?: number);
    readonly buffer: Buffer;
    writeInt16(value: number): this;
    writeInt32(value: number): this;
    writeString(value: string | null): this;
    writeBytes(value: Buffer): this;
    writeBuffer(value: Buffer): this;
    writeUVarInt(value: number): this;
    writeUVarIntString(value: string): this;
  }
}

declare module 'kafkajs/src/protocol/decoder.js' {
  export default class Decoder {
    constructor(buffer: Buffer);
    readInt16(): number;
    readInt32(): number;
    readInt64(): bigint;
    readString(): string | null;
    readBytes(length?: number): Buffer | null;
    readArray<T>(read: () => T): T[];
    readUVarInt(): number;
    readUVarIntString(): string | null;
    forward(bytes: number): void;
  }
}

declare module 'kafkajs/src/protocol/error.js' {
  const errors: { errorCodes: { type: string; code: number; retriable: boolean; message: string }[] };
  export default errors;
}
