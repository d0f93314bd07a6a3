import { type Target, createTarget } from '../att-client/target.ts';
import { bytesCodec } from '../codecs/bytes-codec.ts';
import type { Characteristic } from '../definitions/characteristic.ts';
import type { Scope } from '../operations/scope.ts';
import type { SubscriptionSource } from '../operations/subscriber.ts';
import type { ScopedTask } from '../operations/task.ts';
import { CONFIGURATION_DESCRIPTOR } from '../protocol/att.ts';
import type { Property } from '../protocol/types.ts';
import { type UuidLike, uuid } from '../protocol/uuid.ts';
import type { Bytes } from '../util/bytes.ts';
import { guardListener } from '../util/emitter.ts';
import { BleError, checkFunction } from '../util/errors.ts';
import { createSubscription } from '../util/stream.ts';
import { checkDuration } from '../util/timer.ts';
import { createReadMethod, createWriteMethod } from './read-write.ts';
import { createDecodingSink, openSubscriptionStream, startSubscription } from './subscribe.ts';
import type { NotifyOptions, NotifyProxy, ReadProxy, Task, WriteProxy } from './types.ts';

/** The type of `toScopedTask`. That function is passed in, because importing it from gatt.ts would form a cycle. */
type TaskConverter = (task: Task) => ScopedTask;

interface NotifyProxyInternals {
  readonly scope: Scope;
  readonly target: Target;
  createSource(this: void, options: NotifyOptions): SubscriptionSource<any>;
}

/** The internals of each `NotifyProxy` that the library has created. `waitForValue` uses them. */
export const notifyProxyInternals = /* @__PURE__ */ new WeakMap<object, NotifyProxyInternals>();

/** Creates a `CharacteristicProxy`. At run time, as in its type, it has only the methods that the definition allows. */
export function createCharacteristicProxy(scope: Scope, target: Target, toScopedTask: TaskConverter): object {
  const { definition } = target;
  const hasAnyProperty = (...properties: Property[]): boolean =>
    properties.some((property) => definition.properties.includes(property));
  // The notify proxy is the base object, which preserves its `isNotifying` getter and its identity.
  return Object.assign(
    hasAnyProperty('notify', 'indicate') ? createNotifyProxy(scope, target, toScopedTask) : {},
    hasAnyProperty('read') && { read: createReadMethod(scope, target, definition.codec) },
    hasAnyProperty('write', 'writeWithoutResponse') && {
      write: createWriteMethod(scope, target, definition.writeCodec),
    },
    { descriptor: (descriptorUuid: UuidLike) => createDescriptorProxy(scope, definition, descriptorUuid) },
  );
}

function createNotifyProxy<T>(scope: Scope, target: Target, toScopedTask: TaskConverter): NotifyProxy<T> {
  const { connectionManager, reportError } = scope.context;

  /** Validates an application's callback, and redirects its exceptions to the central's `error` event. */
  function guardCallback<Args extends unknown[]>(
    name: string,
    callback: (...args: Args) => unknown,
  ): (...args: Args) => void {
    checkFunction(name, callback);
    return guardListener(callback, reportError);
  }

  function createSource({
    onSubscribed,
    onUnsubscribing,
    onGap,
    silenceTimeout,
  }: NotifyOptions): SubscriptionSource<T> {
    return {
      target,
      attachSink: ({ notifier }, sink) =>
        notifier.addListener(target, createDecodingSink(target, target.definition.codec, sink)),
      onSubscribed: onSubscribed && toScopedTask(onSubscribed),
      onUnsubscribing: onUnsubscribing && toScopedTask(onUnsubscribing),
      onGap: onGap && guardCallback('onGap', onGap),
      inactivityTimeoutMs: checkDuration('silenceTimeout', silenceTimeout, Infinity),
    };
  }

  const proxy: NotifyProxy<T> = {
    get isNotifying() {
      return connectionManager.connection?.notifier.isEnabled(target) ?? false;
    },

    async subscribe(listener, options = {}) {
      const push = guardCallback('listener', listener);
      const fail = guardCallback('onError', options.onError ?? reportError);
      const end = (error?: BleError): void => {
        // Aborting the signal is a normal way to end a subscription, so it is not reported.
        if (error && !options.signal?.aborted) fail(error);
      };
      const [startPromise, unsubscribe] = startSubscription(scope, createSource(options), { push, fail, end }, options);
      await startPromise;
      return createSubscription(unsubscribe);
    },

    async notifications(options = {}) {
      const source = createSource(options);
      const onError = options.onError && guardCallback('onError', options.onError);
      return await openSubscriptionStream(scope, source, options, onError);
    },
  };
  notifyProxyInternals.set(proxy, { scope, target, createSource });
  return proxy;
}

function createDescriptorProxy(
  scope: Scope,
  definition: Characteristic,
  descriptorUuid: UuidLike,
): ReadProxy<Bytes> & WriteProxy<Bytes> {
  const target = createTarget(definition, uuid(descriptorUuid));
  // Writing the configuration descriptor could disable notifications without the knowledge of their subscribers.
  const rejectWrite = async (): Promise<void> => {
    const details = { peripheralId: scope.context.id, uuid: target.uuid, maybeSent: false };
    throw new BleError('not-permitted', 'Descriptor 2902 is managed by subscriptions: use subscribe', details);
  };
  return {
    read: createReadMethod(scope, target, bytesCodec),
    write: target.uuid === CONFIGURATION_DESCRIPTOR ? rejectWrite : createWriteMethod(scope, target, bytesCodec),
  };
}
