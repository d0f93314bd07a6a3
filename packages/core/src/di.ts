import { CentralManagerProxy, type CentralOptions, type Transport } from 'blueproxy';
import { type DependencyContainer, type InjectionToken, Lifecycle, inject, injectable } from 'tsyringe';

/** The injection token of the transport that a container's `CentralManagerProxy` uses. A child container can override it. */
export const TRANSPORT: InjectionToken<Transport> = Symbol.for('blueproxy.transport');
const OPTIONS: InjectionToken<CentralOptions> = Symbol.for('blueproxy.options');

// tsyringe disposes only of instances that it has constructed itself, and that have a `dispose` method.
class InjectedCentral extends CentralManagerProxy {
  dispose(): Promise<void> {
    return this.close();
  }
}
// The decorators are called as functions, because decorator syntax requires a compile step.
inject(TRANSPORT)(InjectedCentral, undefined, 0);
inject(OPTIONS)(InjectedCentral, undefined, 1);
injectable()(InjectedCentral);

/**
 * Registers `CentralManagerProxy` with container scope. The container, and each child container, creates its own central
 * on first use with its own `TRANSPORT`, and closes it when the container is disposed.
 *
 * ```ts
 * import 'reflect-metadata';
 * import { CentralManagerProxy } from 'blueproxy';
 * import { registerBle } from 'blueproxy/di';
 * import { NobleTransport } from 'blueproxy/noble';
 * import { container } from 'tsyringe';
 *
 * registerBle(container, new NobleTransport());
 * const central = container.resolve(CentralManagerProxy);
 * ```
 * @param transport - Registered under the `TRANSPORT` token.
 * @param options - Passed to the constructor of every central.
 */
export function registerBle(container: DependencyContainer, transport: Transport, options: CentralOptions = {}): void {
  container.register(TRANSPORT, { useValue: transport });
  container.register(OPTIONS, { useValue: options });
  container.register(CentralManagerProxy, { useClass: InjectedCentral }, { lifecycle: Lifecycle.ContainerScoped });
}
