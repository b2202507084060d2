import { Module, register } from 'node:module';
import { dirname, isAbsolute, resolve } from 'node:path';
import { MessageChannel, receiveMessageOnPort } from 'node:worker_threads';
import { filesOfImport, type StampedFile } from './import-hooks.js';

type ResolveFilename = (request: string, parent?: { filename?: string | null }, ...rest: unknown[]) => string;

/**
 * Reports the user's files that this process imports or requires from now on, including those that fail to load. The
 * returned function flushes the reports that are still queued from the loader's thread.
 */
export function traceImports(onFiles: (files: StampedFile[]) => void): () => void {
  const tell = (files: StampedFile[]): void => {
    if (files.length > 0) onFiles(files);
  };
  const { port1, port2 } = new MessageChannel();
  register('./import-hooks.js', import.meta.url, { data: { port: port2 }, transferList: [port2] });
  port1.on('message', tell).unref();

  // Node 20 has no public hook for `require`, and its cache drops a module that fails.
  const loader = Module as unknown as { _resolveFilename: ResolveFilename };
  const resolveFilename = loader._resolveFilename;
  loader._resolveFilename = (request, parent, ...rest) => {
    try {
      const path = resolveFilename.call(Module, request, parent, ...rest);
      if (isAbsolute(path)) tell(filesOfImport(path, true));
      return path;
    } catch (error) {
      const isPath = request.startsWith('.') || isAbsolute(request);
      if (isPath && parent?.filename) tell(filesOfImport(resolve(dirname(parent.filename), request), false));
      throw error;
    }
  };

  return () => {
    for (let next = receiveMessageOnPort(port1); next; next = receiveMessageOnPort(port1)) tell(next.message);
  };
}
