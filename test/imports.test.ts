// The allowed import directions, as docs/architecture.md lists them.
import { globSync } from 'node:fs';
import { posix } from 'node:path';
import { REPOSITORY_ROOT } from '../test-support/installed-package.ts';
import { readRepositoryFile } from './project.ts';

const CORE = ['blueproxy', 'blueproxy/transport'];
const ANY_ENTRY_POINT = /^blueproxy(\/[\w-]+)?$/;
const NODE = /^node:/;

/** Matches the packages in a workspace's `dependencies`, and their subpaths. */
function getDependencyPatterns(workspace) {
  const { dependencies = {} } = JSON.parse(readRepositoryFile(`packages/${workspace}/package.json`));
  return Object.keys(dependencies).map((name) => new RegExp(`^${name}(/|$)`));
}

/** What each workspace's source may import, beside its own files and the dependencies in its package.json. */
const WORKSPACE_IMPORTS = {
  core: [],
  'transport-noble': [...CORE, NODE],
  'transport-webbluetooth': CORE,
  'transport-bluez': [...CORE, NODE],
  'transport-phone': CORE,
  'transport-esphome': [...CORE, NODE],
  'transport-pool': CORE,
  node: [...CORE, /^blueproxy\/(bluez|noble|esphome|pool)$/],
  mocks: CORE,
  recording: [...CORE, 'blueproxy/mocks'],
  devices: ['blueproxy'],
  dfu: ['blueproxy'],
  react: [...CORE, 'react'],
  cli: [ANY_ENTRY_POINT, NODE, '../../../package.json'],
};

/** The allowed imports by path prefix. The first prefix that matches a file applies. */
const ALLOWED_IMPORTS = [
  ['packages/core/src/di.ts', ['blueproxy', 'tsyringe']],
  ...Object.entries(WORKSPACE_IMPORTS).map(([workspace, patterns]) => [
    `packages/${workspace}/src`,
    [...patterns, ...getDependencyPatterns(workspace)],
  ]),
  ['examples', [ANY_ENTRY_POINT, /^(?!@blueproxy)[^.]/]],
];

/** The directories of a package, lowest layer first. A directory imports only from earlier layers. */
const LAYERS = {
  'packages/core/src': [
    ['util'],
    ['protocol'],
    ['codecs'],
    ['framings'],
    ['definitions'],
    ['transport'],
    ['adapter', 'att-client'],
    ['operations'],
    ['gatt', 'connection'],
    ['peripheral'],
    ['central', 'server'],
  ],
  'packages/transport-noble/src': [['util'], ['att'], ['binding'], ['hci', 'native'], ['transport', 'bleno']],
};

const sourceFiles = globSync('{packages,examples}/**/*.{ts,tsx}', {
  cwd: REPOSITORY_ROOT,
  exclude: ['**/{node_modules,test,dist}/**', '**/*.test.{ts,tsx}'],
}).map((file) => file.replaceAll('\\', '/'));

const removeComments = (text) => text.replaceAll(/^ *(\*|\/\*|\/\/).*/gm, '');

/** Returns the specifiers of static imports, re-exports and `import()` calls, type-only ones included. */
function findImports(text) {
  const pattern = /^(?:import|export)\b[^;'=]*?\bfrom '([^']+)'|^import '([^']+)'|\bimport\('([^']+)'\)/gm;
  return [...removeComments(text).matchAll(pattern)].map((match) => match[1] ?? match[2] ?? match[3]);
}

const resolveImport = (file, specifier) => posix.join(posix.dirname(file), specifier);

function findForbiddenImports(file, text) {
  const [prefix, patterns] = ALLOWED_IMPORTS.find(([path]) => file.startsWith(path)) ?? [file, []];
  function isAllowed(specifier) {
    const isRelative = specifier.startsWith('.') && !specifier.endsWith('/package.json');
    if (isRelative) return resolveImport(file, specifier).startsWith(`${prefix}/`);
    return patterns.some((pattern) => (typeof pattern === 'string' ? pattern === specifier : pattern.test(specifier)));
  }
  return findImports(text)
    .filter((specifier) => !isAllowed(specifier))
    .map((specifier) => `${file} imports ${specifier}`);
}

function findLayerViolations(file, text) {
  const [root, layers] = Object.entries(LAYERS).find(([path]) => file.startsWith(`${path}/`)) ?? [];
  const getDirectory = (path) => new RegExp(`^${root}/([\\w-]+)/`).exec(path)?.[1];
  const getLayerIndex = (directory) => layers.findIndex((layer) => layer.includes(directory));
  const ownDirectory = root && getDirectory(file);
  if (!ownDirectory) return [];
  const isEarlierLayer = (directory) =>
    getLayerIndex(directory) >= 0 && getLayerIndex(directory) < getLayerIndex(ownDirectory);
  return findImports(text)
    .filter((specifier) => specifier.startsWith('.'))
    .map((specifier) => getDirectory(resolveImport(file, specifier)))
    .filter((directory) => directory !== ownDirectory && !isEarlierLayer(directory))
    .map((directory) => `${file} imports from ${directory}`);
}

test('each package imports only what it is allowed to', () => {
  expect(sourceFiles.length).toBeGreaterThan(100);
  expect(sourceFiles.flatMap((file) => findForbiddenImports(file, readRepositoryFile(file)))).toEqual([]);
});

test.each([
  ['packages/core/src/a.ts', 'node:events'],
  ['packages/core/src/a.ts', 'tsyringe'],
  ['packages/devices/src/a.ts', '@blueproxy/core'],
  ['packages/transport-noble/src/a.ts', '@blueproxy/core'],
  ['packages/react/src/a.ts', '../../core/src/util/errors.ts'],
  ['examples/a.ts', '../packages/core/src/index.ts'],
])('the import check rejects %s importing %s', (file, specifier) => {
  expect(findForbiddenImports(file, `import {\n  a,\n} from '${specifier}';`)).toHaveLength(1);
});

test('no directory imports from its own layer or a later one, not even types', () => {
  expect(sourceFiles.flatMap((file) => findLayerViolations(file, readRepositoryFile(file)))).toEqual([]);
  for (const specifier of ['../connection/closing.ts', '../peripheral/types.ts', '../index.ts']) {
    const text = `import type { A } from '${specifier}';`;
    expect(findLayerViolations('packages/core/src/gatt/a.ts', text)).toHaveLength(1);
  }
});

test('portable packages use no global that exists only in Node or only in a browser', () => {
  const portableFiles = sourceFiles.filter((file) =>
    /^packages\/(core|mocks|devices|dfu|recording|transport-pool|transport-phone)\//.test(file),
  );
  const platformGlobal = /(?<![.\w#])(process|Buffer|window|document|navigator)\.\w|\b(setImmediate|require)\(/;
  expect(portableFiles.filter((file) => platformGlobal.test(removeComments(readRepositoryFile(file))))).toEqual([]);
});
