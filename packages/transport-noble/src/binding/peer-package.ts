import { messageOf } from 'blueproxy/transport';
import { BleError } from 'blueproxy';
import { reportStartFailure } from './adapter-state.ts';
import { getBuildHint, getDefaultBindingType } from './error-hints.ts';
import { INSTALL_COMMANDS } from './private-api-check.ts';
import type { LibraryName, StateListener } from './types.ts';

/** An optional peer dependency. */
export interface PeerPackage {
  name: string;
  /** The file to import. Default: the package's main entry. */
  file?: string;
  /** Creates an instance that no other code shares. */
  createInstance(moduleExports: unknown): unknown;
}

/** Calls `withBindings`, the factory that both @stoprocent packages export. */
export function createStoprocentInstance(moduleExports: unknown): unknown {
  return (moduleExports as { withBindings(): unknown }).withBindings();
}

const getFirstLine = (error: unknown): string => messageOf(error).split('\n')[0]!;

/** Whether `error` means that the package itself is missing, rather than one of its dependencies. */
function isNotInstalledError(error: unknown, packageName: string): boolean {
  const isNotFound = /^(ERR_)?MODULE_NOT_FOUND$/.test((error as NodeJS.ErrnoException | undefined)?.code ?? '');
  return isNotFound && getFirstLine(error).includes(`'${packageName}`);
}

/** Creates an instance from the first of `packages` that loads. If none does, reports the state and throws. */
export async function loadPeerPackage<T>(
  library: LibraryName,
  packages: readonly PeerPackage[],
  onState: StateListener,
): Promise<T> {
  const failures: { name: string; error: unknown }[] = [];
  for (const { name, file, createInstance } of packages) {
    try {
      const module = (await import(file ? `${name}/${file}` : name)) as { default?: unknown };
      return createInstance(module.default ?? module) as T;
    } catch (error) {
      if (!isNotInstalledError(error, name)) failures.push({ name, error });
    }
  }
  // A package that reached the `socket` system call is installed correctly, so the problem is in the system.
  const socketFailure = failures.find(
    ({ error }) => (error as NodeJS.ErrnoException | undefined)?.syscall === 'socket',
  );
  if (socketFailure) throw reportStartFailure(socketFailure.error, getDefaultBindingType(), onState);

  const summary = failures.map(({ name, error }) => `${name} failed to load (${getFirstLine(error)})`).join('; ');
  const error = new BleError('adapter-unavailable', summary || `${packages[0]!.name} is not installed`, {
    reason: 'binding-not-loaded',
    cause: failures[0]?.error,
    hint: summary ? `To compile it, ${getBuildHint()}, then: npm rebuild` : `Run: ${INSTALL_COMMANDS[library]}`,
  });
  onState('unsupported', error.message);
  throw error;
}
