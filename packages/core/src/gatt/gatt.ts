import { type Characteristic, getCharacteristicKey } from '../definitions/characteristic.ts';
import type { Scope } from '../operations/scope.ts';
import { type ScopedTask, enqueueTask, runInlineTask } from '../operations/task.ts';
import { checkFunction } from '../util/errors.ts';
import { type ChannelDefinition, createChannel } from './channel.ts';
import { createCharacteristicProxy } from './characteristic-proxy.ts';
import type { Gatt, Task } from './types.ts';

/** Wraps an application's task so that it receives a `Gatt` for the scope in which it runs. */
export function toScopedTask<T>(task: Task<T>): ScopedTask<T> {
  checkFunction('task', task);
  return (scope, signal) => task(createGatt(scope), signal);
}

/** Creates the public `Gatt` object whose calls run in `scope`: a peripheral's root scope, or a task scope. */
export function createGatt(scope: Scope): Gatt {
  const proxies = new WeakMap<Characteristic, object>();

  /** The return type is `never` so that it is assignable to every `CharacteristicProxy` type. */
  function getProxy(definition: Characteristic, profileKey?: string): never {
    const target = scope.context.getTarget(definition);
    target.name ??= profileKey;
    const proxy = proxies.get(definition) ?? createCharacteristicProxy(scope, target, toScopedTask);
    proxies.set(definition, proxy);
    return proxy as never;
  }

  return {
    characteristic: (definition) => getProxy(definition),

    profile(profile) {
      const entries = Object.entries(profile).map(([key, definition]) => [key, getProxy(definition, key)]);
      return Object.fromEntries(entries) as never;
    },

    channel: (definition: ChannelDefinition) => createChannel(scope, definition) as never,

    async exclusive(task, options = {}) {
      const scopedTask = toScopedTask(task);
      if (scope.connection) return await runInlineTask(scope, scope.connection, scopedTask, options);
      return await enqueueTask(scope, scopedTask, options);
    },

    has: (definition, options = {}) =>
      scope.startCall({ action: 'Looking for', target: definition }, options, (call) => {
        const key = `has ${getCharacteristicKey(definition)}`;
        scope.joinOrEnqueueRead(call, key, ({ table }, job) => table.hasCharacteristic(definition, job));
      }),

    discover: (options = {}) =>
      scope.startReadCall({ action: 'Discovering' }, options, ({ table }, job) => table.discoverAll(job)),

    maxWriteLength: (options = {}) =>
      scope.startReadCall({ action: 'Connecting to' }, options, (connection) =>
        connection.getMaxWriteLength(options.withResponse ?? true),
      ),
  };
}
