// Writes one API Extractor report for each entry point of a build, so that a change of the public API shows as a diff.
// Usage: node scripts/api-reports.ts <build directory> <report directory>
import { globSync, mkdirSync, mkdtempDisposableSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { CompilerState, Extractor, ExtractorConfig, ExtractorLogLevel } from '@microsoft/api-extractor';
import { ENTRY_POINTS } from './entry-points.ts';

const [buildDirectory, reportDirectory] = process.argv.slice(2).map((path) => resolve(path));
if (!buildDirectory || !reportDirectory) throw new Error('Expected a build directory and a report directory');

/** Copies the build's declarations into `directory`, as a package in which the core is imported as 'blueproxy'. */
function copyDeclarations(source: string, directory: string): void {
  mkdirSync(directory, { recursive: true });
  writeFileSync(join(directory, 'package.json'), '{ "name": "blueproxy", "version": "0.0.0" }');
  for (const fileName of globSync('*.d.ts', { cwd: source })) {
    const text = readFileSync(join(source, fileName), 'utf8');
    writeFileSync(join(directory, fileName), text.replaceAll('"./index.js"', '"blueproxy"'));
  }
}

function createExtractorConfig(entryName: string, projectDirectory: string): ExtractorConfig {
  const ignored = { default: { logLevel: ExtractorLogLevel.None } };
  const compilerOptions = { lib: ['esnext', 'dom'], module: 'preserve', strict: true, skipLibCheck: true, types: [] };
  return ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: join(projectDirectory, 'package.json'),
    configObject: {
      projectFolder: projectDirectory,
      mainEntryPointFilePath: join(projectDirectory, `${entryName}.d.ts`),
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions } },
      apiReport: {
        enabled: true,
        reportFileName: entryName,
        reportFolder: reportDirectory,
        reportTempFolder: join(projectDirectory, 'reports'),
        includeForgottenExports: true,
      },
      messages: { extractorMessageReporting: ignored, tsdocMessageReporting: ignored },
    },
  });
}

using project = mkdtempDisposableSync(join(tmpdir(), 'blueproxy-api-'));
copyDeclarations(buildDirectory, project.path);
// With the core as a dependency, the other reports import its types and do not repeat them.
copyDeclarations(buildDirectory, join(project.path, 'node_modules/blueproxy'));
mkdirSync(reportDirectory, { recursive: true });

const configs = Object.keys(ENTRY_POINTS).map((entryName) => createExtractorConfig(entryName, project.path));
const additionalEntryPoints = configs.map((config) => config.mainEntryPointFilePath);
const compilerState = CompilerState.create(configs[0]!, { additionalEntryPoints });
for (const config of configs) {
  const { succeeded } = Extractor.invoke(config, {
    localBuild: true,
    compilerState,
    messageCallback(message) {
      message.handled = message.category === 'console';
    },
  });
  if (!succeeded) throw new Error(`API Extractor failed on ${config.mainEntryPointFilePath}`);
}
