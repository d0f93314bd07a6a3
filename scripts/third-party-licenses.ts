import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { TsdownHooks } from 'tsdown';

const PACKAGE_DIRECTORY = /^.*node_modules\/((?:@[^/]+\/)?[^/]+)/;

/** The license text of each package that any bundle has inlined so far, by package name. */
const licenses = new Map<string, string>();

/** Returns a package's license file or, if it ships none, a notice made from its manifest. */
function readLicense(packageDirectory: string): string {
  const fileName = readdirSync(packageDirectory).find((name) => /^licen[cs]e/i.test(name));
  if (fileName) return readFileSync(join(packageDirectory, fileName), 'utf8');
  const { license, author } = JSON.parse(readFileSync(join(packageDirectory, 'package.json'), 'utf8'));
  if (!license || !author)
    throw new Error(`Cannot inline ${packageDirectory}: its manifest has no license or no author`);
  return `Copyright (c) ${author.name ?? author}. Under the ${license} license.\n`;
}

/** Adds the packages that a bundle has inlined to the license file in the output directory. */
export const collectLicenses: TsdownHooks['build:done'] = ({ chunks, options }) => {
  const moduleIds = chunks.flatMap((chunk) => (chunk.type === 'chunk' ? chunk.moduleIds : []));
  for (const moduleId of moduleIds) {
    const [directory, name] = PACKAGE_DIRECTORY.exec(moduleId.replaceAll('\\', '/')) ?? [];
    if (directory && name && !licenses.has(name)) licenses.set(name, readLicense(directory));
  }
  const notices = [...licenses].map(([name, text]) => `${name}\n\n${text}`).toSorted();
  writeFileSync(join(options.outDir, 'THIRD-PARTY-LICENCES.txt'), notices.join('\n\n'));
};
