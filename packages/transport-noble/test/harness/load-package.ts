import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, sep } from 'node:path';

/**
 * Loads a new copy of an installed CommonJS package, with the dependencies in `replacements` substituted. A hook in
 * Node's loader would not work: Jest has its own loader, and each copy needs a separate controller.
 * @param transformSource - Only for simulating an unsupported version. By default the source is unmodified.
 */
export function loadPackage(
  name: string,
  replacements: Record<string, unknown>,
  transformSource = (source: string): string => source,
): unknown {
  const entry = createRequire(join(process.cwd(), 'index.js')).resolve(name);
  const root = dirname(entry) + sep;
  const modules = new Map<string, { exports: unknown }>();

  function loadModule(file: string): unknown {
    const cached = modules.get(file);
    if (cached) return cached.exports;
    const module = { exports: {} };
    modules.set(file, module);
    const nodeRequire = createRequire(file);
    const require = (request: string): unknown => {
      if (request in replacements) return replacements[request];
      const target = nodeRequire.resolve(request);
      return target.startsWith(root) && target.endsWith('.js') ? loadModule(target) : nodeRequire(request);
    };
    const source = `${transformSource(readFileSync(file, 'utf8'))}\n//# sourceURL=${file}`;
    new Function('require', 'module', 'exports', '__dirname', source)(require, module, module.exports, dirname(file));
    return module.exports;
  }

  return loadModule(entry);
}
