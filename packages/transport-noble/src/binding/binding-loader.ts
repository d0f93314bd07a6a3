import { invalid } from 'blueproxy/transport';
import { createClosedError } from './adapter-state.ts';
import { type PeerPackage, loadPeerPackage } from './peer-package.ts';
import { UnsupportedVersionError } from './private-api-check.ts';
import type { LibraryName, StateListener } from './types.ts';

/** Describes how a transport obtains and starts noble or bleno. */
export interface Library<Instance, Driver> {
  /** Also the name of the transport's option that takes an instance. */
  name: LibraryName;
  /** The name of a method that identifies an instance of this library. */
  identifyingMethod: string;
  /** The names of the transport's boolean options. */
  flagNames?: readonly string[];
  /** In order of preference. */
  packages: readonly PeerPackage[];
  startDriver(instance: Instance, onState: StateListener): Driver;
}

/** Validates a transport's `options`, and returns the instance that they provide, if any. */
function parseOptions<T>(options: unknown, library: Library<T, unknown>): T | undefined {
  const { name, identifyingMethod, flagNames = [] } = library;
  const usage = `options must be { ${[name, ...flagNames].join(', ')} } or undefined`;
  if (typeof options !== 'object' || options === null || identifyingMethod in options) throw invalid(usage);
  for (const [key, value] of Object.entries(options)) {
    if (key === name) continue;
    if (!flagNames.includes(key)) throw invalid(`Unknown option "${key}": ${usage}`);
    if (value !== undefined && typeof value !== 'boolean') throw invalid(`options.${key} must be a boolean`);
  }
  const value = (options as Record<string, { default?: unknown } | undefined>)[name];
  if (value === undefined) return undefined;
  // With `import * as noble`, the instance is the `default` export.
  const instance = (value?.default ?? value) as Record<string, unknown> | null;
  if (typeof instance?.[identifyingMethod] === 'function' && typeof instance.on === 'function') return instance as T;
  throw invalid(`options.${name} must be a ${name} instance: the package's export, or the result of withBindings()`);
}

const claimedInstances = new WeakSet<object>();

/** Marks `instance` as used. Neither noble nor bleno can serve two transports, or start again after it has stopped. */
function claimInstance<T extends object>(instance: T, name: LibraryName): T {
  if (claimedInstances.has(instance)) {
    throw invalid(`This ${name} instance has already been used. Pass a new instance, or omit options.${name}`);
  }
  claimedInstances.add(instance);
  return instance;
}

/** Loads and starts noble or bleno for one transport, and holds its driver from `open` to `close`. */
export class BindingLoader<Instance extends object, Driver extends { stop(): unknown }> {
  readonly #library: Library<Instance, Driver>;
  readonly #providedInstance?: Instance;
  #driver?: Driver;
  /** Identifies the current `open` call. `close` clears it. */
  #openToken?: object;
  /** Why the provided instance failed to start. It cannot be started again. */
  #startError?: unknown;

  constructor(library: Library<Instance, Driver>, options: unknown) {
    this.#library = library;
    this.#providedInstance = parseOptions(options, library);
  }

  get isOpen(): boolean {
    return this.#driver !== undefined;
  }

  /** @throws BleError `closed` if the transport is not open. */
  get driver(): Driver {
    if (!this.#driver) throw createClosedError();
    return this.#driver;
  }

  async open(onState: StateListener): Promise<void> {
    const { name, packages, startDriver } = this.#library;
    if (this.#startError) throw this.#startError;
    if (this.#openToken) throw invalid('This transport is already open. Create a separate transport for each manager');
    const token = {};
    this.#openToken = token;
    try {
      const instance = this.#providedInstance
        ? claimInstance(this.#providedInstance, name)
        : await loadPeerPackage<Instance>(name, packages, onState);
      if (this.#openToken !== token) throw createClosedError();
      const driver = startDriver(instance, onState);
      // A listener for the initial state may have closed the transport.
      if (this.#openToken === token) this.#driver = driver;
      else await driver.stop();
    } catch (error) {
      if (error instanceof UnsupportedVersionError) onState('unsupported', error.message);
      if (this.#openToken === token) this.#openToken = undefined;
      if (this.#providedInstance) this.#startError = error;
      throw error;
    }
  }

  async close(): Promise<void> {
    const driver = this.#driver;
    this.#driver = undefined;
    this.#openToken = undefined;
    await driver?.stop();
  }
}
