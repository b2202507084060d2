// Requests in Kafka's flexible encoding (KIP-482), for versions that kafkajs does not implement.
import Decoder from 'kafkajs/src/protocol/decoder.js';
import Encoder from 'kafkajs/src/protocol/encoder.js';
import type { FetchedOffsets, Request, WithErrorCode } from './requests.js';

function skipTags(decoder: Decoder): void {
  for (let tags = decoder.readUVarInt(); tags > 0; tags--) {
    decoder.readUVarInt();
    decoder.forward(decoder.readUVarInt());
  }
}

function readList<T>(decoder: Decoder, read: () => T): T[] {
  return Array.from({ length: decoder.readUVarInt() - 1 }, () => {
    const item = read();
    skipTags(decoder);
    return item;
  });
}

/** A topic from before Kafka 2.8 may have no id. */
export type TopicId = WithErrorCode & { id: string | undefined };

/** Asks for the id that tells a topic from an earlier one of the same name. */
export function topicId(topic: string): Request<TopicId> {
  return {
    apiKey: 3,
    apiVersion: 10,
    apiName: 'Metadata',
    async encode() {
      // No header tags; one topic, without id or tags; three flags that are off, including auto-creation; no tags.
      const encoder = new Encoder().writeUVarInt(0).writeUVarInt(2).writeBuffer(Buffer.alloc(16));
      return encoder.writeUVarIntString(topic).writeBuffer(Buffer.alloc(5));
    },
    decode(payload) {
      const decoder = new Decoder(payload);
      skipTags(decoder);
      decoder.forward(4); // throttle time
      readList(decoder, () => {
        decoder.forward(4); // node id
        decoder.readUVarIntString(); // host
        decoder.forward(4); // port
        decoder.readUVarIntString(); // rack
      });
      decoder.readUVarIntString(); // cluster id
      decoder.forward(4); // controller id
      decoder.readUVarInt(); // number of topics
      const errorCode = decoder.readInt16();
      decoder.readUVarIntString(); // name
      const id = decoder.readBytes(16)!;
      return { errorCode, id: id.some(Boolean) ? id.toString('base64url') : undefined };
    },
  };
}

/**
 * Asks for all of a group's offsets with `require_stable`. An offset with a pending transaction gives a retriable error
 * code.
 */
export function stableOffsetFetch(groupId: string): Request<FetchedOffsets> {
  return {
    apiKey: 9,
    apiVersion: 7,
    apiName: 'OffsetFetch',
    async encode() {
      // No header tags; the group; no list of topics, which means all; stable offsets only; no tags.
      return new Encoder()
        .writeUVarInt(0)
        .writeUVarIntString(groupId)
        .writeBuffer(Buffer.of(0, 1, 0));
    },
    decode(payload) {
      const decoder = new Decoder(payload);
      skipTags(decoder);
      decoder.forward(4); // throttle time
      const responses = readList(decoder, () => ({
        topic: decoder.readUVarIntString()!,
        partitions: readList(decoder, () => {
          const [partition, offset] = [decoder.readInt32(), String(decoder.readInt64())];
          decoder.forward(4); // leader epoch
          return { partition, offset, metadata: decoder.readUVarIntString(), errorCode: decoder.readInt16() };
        }),
      }));
      return { responses, errorCode: decoder.readInt16() };
    },
  };
}
