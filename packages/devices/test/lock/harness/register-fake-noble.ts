// Loaded with `node --import`. Resolves blueproxy/noble to ./fake-noble.ts.
import { registerHooks } from 'node:module';

registerHooks({
  resolve(specifier, context, nextResolve) {
    if (specifier !== 'blueproxy/noble') return nextResolve(specifier, context);
    return { url: new URL('fake-noble.ts', import.meta.url).href, shortCircuit: true };
  },
});
