// Compares two sets of API reports as types, so that a declaration which has only moved or been renamed internally is
// not a breaking change. Prints the breaking changes as a JSON array. It is a script because Jest cannot load the
// compiler's API.
// Usage: node find-api-breaks.ts <released directory> <current directory>, each with one .d.ts file per entry point.
import { globSync } from 'node:fs';
import { join } from 'node:path';
import { SyntaxKind } from 'typescript/ast';
import {
  API,
  ModuleKind,
  type Signature,
  SignatureKind,
  type Symbol as TypeScriptSymbol,
  SymbolFlags,
  type Type,
  TypeFlags,
  type TypeReference,
} from 'typescript/sync';
import documentedNames from './documented-names.json' with { type: 'json' };

const DOCUMENTED_NAMES = new Set(documentedNames);

/** Types of which users create values. They may gain optional members only. */
const INPUT_TYPE_NAMES = new RegExp(
  '^((Read|Write|Notify)Proxy|Codec|Framing|Handler|Session|Characteristic|(Peripheral)?Transport|Link(Events)?|' +
    '(Remote|Local)\\w+|Advertisement|ScanFilter|\\w+Options)$',
);
/** Interfaces that users pass in, but that only the library implements. */
const LIBRARY_TYPE_NAMES = /^(Gatt|Channel|PeripheralProxy)$/;

const [releasedDirectory, currentDirectory] = process.argv.slice(2) as [string, string];
const api = new API();
const program = api.createProgram(globSync([join(releasedDirectory, '*.d.ts'), join(currentDirectory, '*.d.ts')]), {
  strict: true,
  types: [],
  lib: ['es2023', 'esnext.disposable'],
  module: ModuleKind.Preserve,
});
const { checker } = program.getProject();

/** The result of each comparison of two types, which also ends the recursion of a type that contains itself. */
const comparisons = new Map<string, string[]>();

const addPrefix = (prefix: string, breaks: string[]): string[] => breaks.map((description) => prefix + description);
const isOptional = (member: TypeScriptSymbol): boolean => (member.flags & SymbolFlags.Optional) !== 0;

function getExports(file: string): Map<string, TypeScriptSymbol> {
  const sourceFile = program.getSourceFile(file);
  const symbols = sourceFile ? checker.getExportsOfModule(checker.getSymbolAtLocation(sourceFile)!) : [];
  return new Map(symbols.map((symbol) => [symbol.name, symbol]));
}

function getMembers(type: Type): Map<string, TypeScriptSymbol> {
  // The name of a symbol-keyed member ends with an id that differs between the two sets.
  return new Map(type.getProperties().map((member) => [member.name.replace(/^__@(\w+)@\d+$/, '[$1]'), member]));
}

function isBuiltInInterface(type: Type): boolean {
  return (type.getSymbol()?.declarations ?? []).some(
    ({ kind, path }) =>
      kind === SyntaxKind.InterfaceDeclaration && program.isSourceFileDefaultLibrary(program.getSourceFile(path)!),
  );
}

function countRequiredParameters(signature: Signature): number {
  const declarations = signature.getParameters().map((parameter) => parameter.valueDeclaration?.resolve());
  return declarations.filter((node) => node && !checker.isOptionalParameter(node as never)).length;
}

function compareExport(released: TypeScriptSymbol, current: TypeScriptSymbol | undefined): string[] {
  if (current && current.flags & SymbolFlags.Alias) current = checker.getAliasedSymbol(current);
  const meanings = [
    [SymbolFlags.Value, (symbol: TypeScriptSymbol) => checker.getTypeOfSymbol(symbol)],
    [SymbolFlags.Type, (symbol: TypeScriptSymbol) => checker.getDeclaredTypeOfSymbol(symbol)],
  ] as const;
  return meanings.flatMap(([meaning, getType]) => {
    if (!(released.flags & meaning)) return [];
    if (!current || !(current.flags & meaning)) return [' is gone'];
    return compareTypes(getType(released)!, getType(current)!, INPUT_TYPE_NAMES.test(released.name));
  });
}

/**
 * Returns each breaking change as the end of a sentence, such as '.read is gone'.
 * @param isInput - Whether users create values of this type.
 */
function compareTypes(released: Type, current: Type, isInput: boolean): string[] {
  if (released.id === current.id) return [];
  const key = [released.id, current.id, isInput].join();
  if (!comparisons.has(key)) {
    comparisons.set(key, []);
    comparisons.set(key, compareStructure(released, current, isInput));
  }
  return comparisons.get(key)!;
}

function compareStructure(released: Type, current: Type, isInput: boolean): string[] {
  const changed = [` was ${checker.typeToString(released)}, and is ${checker.typeToString(current)}`];
  // Types that depend on a type parameter are covered by the programs, which instantiate them.
  if ((released.flags | current.flags) & (TypeFlags.Any | TypeFlags.Unknown | TypeFlags.Instantiable)) return [];
  if (released.isUnionType()) return released.getTypes().flatMap((type) => compareTypes(type, current, isInput));
  if (current.isUnionType()) {
    const results = current.getTypes().map((type) => compareTypes(released, type, isInput));
    if (results.some((breaks) => breaks.length === 0)) return [];
    // A break in a member says more than a mismatch of the whole type.
    return results.find(([firstBreak]) => !firstBreak!.startsWith(' ')) ?? changed;
  }
  const hasMembers = [released, current].every((type) => type.flags & (TypeFlags.Object | TypeFlags.Intersection));
  if (!hasMembers) return checker.isTypeAssignableTo(released, current) ? [] : changed;

  const symbol = released.getSymbol();
  if (isBuiltInInterface(released)) {
    if (symbol!.name.replace('Readonly', '') !== current.getSymbol()?.name.replace('Readonly', '')) return changed;
    if (!released.isTypeReference()) return [];
    const currentArguments = checker.getTypeArguments(current as TypeReference);
    const releasedArguments = checker.getTypeArguments(released);
    return releasedArguments.flatMap((type, index) => compareTypes(type, currentArguments[index]!, isInput));
  }
  const isCreatedByLibrary = symbol && (LIBRARY_TYPE_NAMES.test(symbol.name) || symbol.flags & SymbolFlags.Class);
  const isCreatedByUsers = isInput && !isCreatedByLibrary;
  return [
    ...compareMembers(released, current, isCreatedByUsers),
    ...compareOverloads(released, current, isCreatedByUsers),
  ];
}

function compareMembers(released: Type, current: Type, isInput: boolean): string[] {
  const releasedMembers = getMembers(released);
  const currentMembers = getMembers(current);
  const breaks: string[] = [];
  for (const [name, releasedMember] of releasedMembers) {
    if (!DOCUMENTED_NAMES.has(name) && !name.startsWith('[')) continue;
    const currentMember = currentMembers.get(name);
    if (!currentMember) {
      breaks.push(`.${name} is gone`);
    } else if (!isInput && isOptional(currentMember) && !isOptional(releasedMember)) {
      breaks.push(`.${name} has become optional`);
    } else {
      const releasedType = checker.getTypeOfSymbol(releasedMember)!;
      const currentType = checker.getTypeOfSymbol(currentMember)!;
      breaks.push(...addPrefix(`.${name}`, compareTypes(releasedType, currentType, isInput)));
    }
  }
  if (!isInput) return breaks;
  // A required member that is new may only be the new name of an undocumented one.
  const hasUndocumentedRequiredMember = [...releasedMembers].some(
    ([name, member]) => !isOptional(member) && !DOCUMENTED_NAMES.has(name) && !currentMembers.has(name),
  );
  for (const [name, currentMember] of currentMembers) {
    const releasedMember = releasedMembers.get(name);
    const wasRequired = releasedMember ? !isOptional(releasedMember) : hasUndocumentedRequiredMember;
    if (!isOptional(currentMember) && !wasRequired) breaks.push(`.${name} is now required`);
  }
  return breaks;
}

/** Each released overload must be compatible with one of the current overloads. */
function compareOverloads(released: Type, current: Type, isInput: boolean): string[] {
  return [SignatureKind.Call, SignatureKind.Construct].flatMap((kind) =>
    checker.getSignaturesOfType(released, kind).flatMap((releasedSignature) => {
      const results = checker
        .getSignaturesOfType(current, kind)
        .map((currentSignature) => compareSignatures(releasedSignature, currentSignature, isInput));
      return results.some((breaks) => breaks.length === 0) ? [] : (results[0] ?? ['() is gone']);
    }),
  );
}

function compareSignatures(released: Signature, current: Signature, isInput: boolean): string[] {
  // A function that users implement may ignore additional arguments.
  if (!isInput && countRequiredParameters(current) > countRequiredParameters(released))
    return ['() needs more arguments'];
  const currentParameters = current.getParameters();
  const parameterBreaks = released.getParameters().flatMap((parameter, index) => {
    const currentParameter = currentParameters[index];
    const breaks = currentParameter
      ? compareTypes(checker.getTypeOfSymbol(parameter)!, checker.getTypeOfSymbol(currentParameter)!, !isInput)
      : [' is gone'];
    return addPrefix(`(${parameter.name})`, breaks);
  });
  const returnBreaks = compareTypes(released.getReturnType(), current.getReturnType(), isInput);
  return [...parameterBreaks, ...addPrefix('()', returnBreaks)];
}

const breaks = globSync('*.d.ts', { cwd: releasedDirectory }).flatMap((file) => {
  const currentExports = getExports(join(currentDirectory, file));
  return [...getExports(join(releasedDirectory, file))]
    .filter(([name]) => DOCUMENTED_NAMES.has(name))
    .flatMap(([name, symbol]) => addPrefix(`${file}: ${name}`, compareExport(symbol, currentExports.get(name))));
});
console.log(JSON.stringify([...new Set(breaks)]));
api.close();
