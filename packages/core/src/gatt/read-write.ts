// Implements `read` and `write` for characteristics and descriptors.
import type { Connection } from '../att-client/connection.ts';
import { Job, type JobFunction } from '../att-client/job.ts';
import { type Target, selectProperty } from '../att-client/target.ts';
import type { Codec } from '../codecs/types.ts';
import { decodeValue, encodeValue } from '../definitions/characteristic.ts';
import type { Scope } from '../operations/scope.ts';
import { MAX_VALUE_LENGTH, checkLength } from '../protocol/att.ts';
import type { Property } from '../protocol/types.ts';
import type { Bytes } from '../util/bytes.ts';
import { BleError } from '../util/errors.ts';
import type { ReadProxy, WriteProxy } from './types.ts';

const READ_PROPERTIES: Property[] = ['read'];

/** Reads an attribute within a running job, caches the value, and reports it as traffic. */
export async function readValue(connection: Connection, job: Job, target: Target): Promise<Bytes> {
  const { table, delegate } = connection;
  const remote = table.getCachedAttribute(target) ?? (await table.resolveAttribute(target, job));
  if (!target.isDescriptor) selectProperty(remote, target, READ_PROPERTIES);
  const sendRead = (): Promise<Bytes> => remote.read({ secret: target.secret });
  const bytes = new Uint8Array(await connection.sendRequest(job, { operation: 'read', target }, sendRead));
  // If Service Changed arrived during the request, the callers still get the value, but it is not cached.
  if (remote === table.getCachedAttribute(target)) delegate.cache.set(target.key, bytes);
  delegate.onTraffic('read', target, bytes);
  return bytes;
}

/** Creates the `read` method of a proxy. Concurrent calls share the bytes, and each decodes its own copy. */
export function createReadMethod<T>(scope: Scope, target: Target, codec: Codec<T>): ReadProxy<T>['read'] {
  const description = { action: 'Reading', target };
  const decode = (bytes: Bytes): T => decodeValue(target, codec, bytes);
  const runRead: JobFunction = (connection, job) => readValue(connection, job, target);

  return (options = {}) =>
    scope.startCall(description, options, (call) => {
      call.mapResult = decode;
      const cachedBytes = scope.getCachedValue(target.key, options.cachePolicy);
      if (cachedBytes) call.resolve(cachedBytes);
      else scope.joinOrEnqueueRead(call, target.key, runRead);
    });
}

/**
 * Returns the write types that both the definition and the `withResponse` option allow, with `preferredMode` first.
 * Throws `not-permitted` if there is none.
 */
export function getWriteModes(target: Target, withResponse?: boolean, preferredMode: Property = 'write'): Property[] {
  const declaredModes = target.isDescriptor ? ['write'] : target.definition.properties;
  const modes: Property[] = [];
  if (declaredModes.includes('write') && (withResponse ?? true) === true) modes.push('write');
  if (declaredModes.includes('writeWithoutResponse') && (withResponse ?? false) === false) {
    modes.push('writeWithoutResponse');
  }
  if (modes.length === 0)
    throw new BleError('not-permitted', "The definition's properties do not allow this write type");
  return modes[0] === preferredMode ? modes : modes.reverse();
}

/** Creates the `write` method of a proxy. */
export function createWriteMethod<T>(scope: Scope, target: Target, codec: Codec<T>): WriteProxy<T>['write'] {
  const description = { action: 'Writing', target, mayWrite: true };
  const { key } = target;

  return (value, options = {}) =>
    scope.startCall(description, options, (call) => {
      const modes = getWriteModes(target, options.withResponse);
      const bytes = encodeValue(target, codec, value as T);
      const job = new Job('write', async (connection) => {
        const { table } = connection;
        const remote = table.getCachedAttribute(target) ?? (await table.resolveAttribute(target, job));
        const withResponse = target.isDescriptor || selectProperty(remote, target, modes) === 'write';
        checkLength(bytes, connection.getMaxWriteLength(withResponse, MAX_VALUE_LENGTH));
        await connection.writePacket(job, target, remote, bytes, withResponse);
      });

      // A `latestOnly` write takes the queue position of the previous one, if that has not started.
      const { replaceableWrites } = scope.queue;
      const previousJob = options.latestOnly ? replaceableWrites.get(key) : undefined;
      const replacedJob = previousJob?.isQueued ? previousJob : undefined;
      call.enqueueJob(job, replacedJob);
      call.settleCallbacks.push(scope.context.cache.registerPendingWrite(key));
      // A later write must not move ahead of an ordinary one, because the older value would then be written last.
      if (options.latestOnly) replaceableWrites.set(key, job);
      else replaceableWrites.delete(key);
      // Resolving the callers of the replaced job also removes that job from the queue.
      replacedJob?.callers.forEach((caller) => caller.resolve(undefined));
    });
}
