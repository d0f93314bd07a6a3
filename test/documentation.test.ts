// Checks the documentation and the API reports against the built package.
import { existsSync, globSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { REPOSITORY_ROOT, installPackage } from '../test-support/installed-package.ts';
import {
  findCodeBlocks,
  generateApiReports,
  getTypeErrors,
  readApiReports,
  readRepositoryFile,
  runNode,
  writeFiles,
} from './project.ts';

jest.setTimeout(600_000);

const PEERS = [
  'tsyringe',
  'reflect-metadata',
  'react',
  '@types/react',
  '@types/node',
  '@types/jest',
  '@jest/globals',
  '@stoprocent/noble',
];

const pages = globSync(['*.md', '{docs,examples,firmware}/**/*.md'], {
  cwd: REPOSITORY_ROOT,
  exclude: ['**/node_modules/**'],
}).map((page) => page.replaceAll('\\', '/'));
const committedApiReports = readApiReports(join(REPOSITORY_ROOT, 'api'));

let directory;
beforeAll(() => {
  ({ directory } = installPackage(PEERS));
});

function listAnchors(text) {
  return [...text.matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replaceAll(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

/** Returns the relative links that lead to no file or heading, among the pages below `root`. */
function findBrokenLinks(root) {
  const readPage = (page) => readFileSync(join(root, page), 'utf8');
  const isBroken = ({ target, anchor }) =>
    !existsSync(join(root, target)) || (anchor && !listAnchors(readPage(target)).includes(anchor));
  return pages
    .filter((page) => page === 'README.md' || existsSync(join(root, page)))
    .flatMap((page) => {
      const prose = readPage(page).replaceAll(/```.*?```/gs, '');
      return [...prose.matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)]
        .map(([, path, anchor]) => ({ page, target: path ? join(dirname(page), path) : page, anchor }))
        .filter(isBroken);
    });
}

test('all code blocks in pages and doc comments compile', () => {
  const buildDirectory = join(directory, 'node_modules/blueproxy/dist');
  const docComments = globSync('*.d.ts', { cwd: buildDirectory }).map((file) => [
    file,
    readFileSync(join(buildDirectory, file), 'utf8').replaceAll(/^ +\* ?/gm, ''),
  ]);
  const blocks = {};
  for (const [page, text] of [...pages.map((path) => [path, readRepositoryFile(path)]), ...docComments]) {
    for (const [index, { language, code }] of findCodeBlocks(text, 'js', 'ts', 'tsx').entries()) {
      // A block whose first line is a file name can be imported by the other blocks of its page.
      const fileName =
        /^\/\/ ([\w.-]+\.tsx?)\n/.exec(code)?.[1] ?? `block-${index + 1}.${language.replace('js', 'ts')}`;
      blocks[`blocks/${page}/${fileName}`] = `${code}\nexport {};\n`;
    }
  }
  writeFiles(directory, { ...blocks, 'package.json': '{ "type": "module" }' });
  expect(Object.keys(blocks).length).toBeGreaterThan(30);
  const options = {
    module: 'preserve',
    jsx: 'react-jsx',
    types: ['node', 'jest'],
    allowImportingTsExtensions: true,
    experimentalDecorators: true,
    skipLibCheck: true,
  };
  expect(getTypeErrors(directory, Object.keys(blocks), options)).toBe('');
});

test("the README's lock script is the example that npm start runs, and runs as plain JavaScript", () => {
  const [{ code }] = findCodeBlocks(readRepositoryFile('README.md'), 'js', 'ts');
  expect(code).toBe(readRepositoryFile('examples/open-lock.ts'));
  writeFiles(directory, { 'open-lock.mjs': code });
  expect(runNode(directory, 'open-lock.mjs')).toEqual({
    status: 0,
    output: expect.stringMatching(/^connected.*\nopened\n.*closed\n$/s),
  });
});

test('every link leads to a file or a heading, in the installed package too, and the README lists every page', () => {
  expect([REPOSITORY_ROOT, join(directory, 'node_modules/blueproxy')].flatMap(findBrokenLinks)).toEqual([]);
  const readme = readRepositoryFile('README.md');
  expect(pages.filter((page) => page.startsWith('docs/') && !readme.includes(`(${page})`))).toEqual([]);
});

test('the public API matches the committed reports (npm run accept-api updates them)', () => {
  expect(generateApiReports()).toEqual(committedApiReports);
});

test('every exported name and every member has a doc comment', () => {
  const reports = Object.values(committedApiReports).join('\n');
  expect(reports.match(/^\/\/ @public \(undocumented\)\nexport.*|^ +\/\/ \(undocumented\)\n.*/gm)).toBeNull();
});

test('blueproxy/di shares the core with the other entry points, which do not load tsyringe', () => {
  writeFiles(directory, {
    'inject.cjs': `const { CentralManagerProxy } = require('blueproxy');
      const { MockTransport } = require('blueproxy/mocks');
      const wasLoaded = Object.keys(require.cache).some((path) => path.includes('tsyringe'));
      require('reflect-metadata');
      const { container } = require('tsyringe');
      require('blueproxy/di').registerBle(container, new MockTransport());
      const central = container.resolve(CentralManagerProxy);
      central.waitUntilReady().then(() => console.log(JSON.stringify([wasLoaded, central.state])));`,
  });
  expect(runNode(directory, 'inject.cjs').output).toBe('[false,"poweredOn"]\n');
});
