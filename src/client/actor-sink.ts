export interface ActorSinkOptions {
  job: string;
}

export function actorSink(_options: ActorSinkOptions): unknown {
  throw new Error('PLACEHOLDER');
}
