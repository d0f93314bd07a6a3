import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';
import { createInputError } from '../cli-error.ts';
import { readInputFile, stripComments } from './files.ts';

/** One entry in a list of proxies or sensor keys. It may contain a key, so errors give `location` and never quote it. */
export interface ListEntry {
  fields: string[];
  location: string;
}

const MAX_FILE_BYTES = 2 ** 20;

const KEY_COLUMN_PATTERN = /^(bind|api|aes|encryption)*key$/;

/** How to read a file that starts with a header row. Its columns can have any order, and unknown ones are ignored. */
export interface TableFormat {
  /** The pattern of each column's name, in lower case and without separators. The column `key` is predefined. */
  columns: Record<string, RegExp>;
  /** Converts a row to the fields that it would have in a file without a header. An empty cell is undefined. */
  toFields(cells: Record<string, string | undefined>): (string | undefined)[];
}

/** Splits a row at each `delimiter` outside quotes. */
function splitCells(line: string, delimiter: string): string[] {
  const cellPattern = new RegExp(`(?:^|${delimiter})((?:"[^"]*"|(?!${delimiter}).)*)`, 'g');
  // The leading space prevents an empty match at the start, after which the first delimiter would be skipped.
  return Array.from(` ${line}`.matchAll(cellPattern), ([, cell]) => cell!.replace(/["']/g, '').trim());
}

/** If `line` is a header row such as `mac,key`, returns a function that extracts the fields of the other rows. */
function parseHeaderRow(line: string, table: TableFormat): ((line: string) => string[]) | undefined {
  const delimiter = /[,;\t]/.exec(line)?.[0] ?? '\\s+';
  const names = splitCells(line, delimiter).map((cell) => cell.toLowerCase().replace(/[\s_-]/g, ''));
  const columns = Object.entries({ ...table.columns, key: KEY_COLUMN_PATTERN })
    .map(([column, pattern]) => ({ column, index: names.findIndex((name) => pattern.test(name)) }))
    .filter(({ index }) => index >= 0);
  // Only known names count, so that a mistyped first entry is still reported.
  if (columns.length < 2 || columns.at(-1)!.column !== 'key') return undefined;
  return (row) => {
    const cells = splitCells(row, delimiter);
    // A row that was added by hand may have another delimiter than the header.
    if (cells.length === 1) return splitFields(row);
    const fields = table.toFields(
      Object.fromEntries(columns.map(({ column, index }) => [column, cells[index] || undefined])),
    );
    return fields.filter((field) => field !== undefined);
  };
}

/** Quotes count as separators, because a spreadsheet export or a copy from YAML leaves them around a field. */
function splitFields(text: string): string[] {
  return text.split(/[\s,;"']+/).filter(Boolean);
}

/** Parses an environment variable or an argument. Commas, semicolons or line breaks separate entries; spaces, fields. */
export function parseInlineList(text: string, subject: string): ListEntry[] {
  return text
    .split(/[,;\r\n]/)
    .map(splitFields)
    .filter((fields) => fields.length > 0)
    .map((fields, index) => ({ fields, location: `Entry ${index + 1} of ${subject}` }));
}

/** Reads a file with one entry on each line. Errors omit a path that looks like a key, which was passed by mistake. */
export async function readListFile(path: string, description: string, table: TableFormat): Promise<ListEntry[]> {
  const shouldOmitPath = path === '-' || /[\da-f]{32}|[\w+/]{43}=/i.test(path);
  const subject = shouldOmitPath ? description : `${description} ${path}`;
  const text = legacyHookDecode(await readInputFile(path, MAX_FILE_BYTES, `The ${subject}`));
  const rows = stripComments(text)
    .split('\n')
    .map((line, index) => ({ line: line.split(/\s#/)[0]!, location: `Line ${index + 1} of the ${subject}` }))
    .filter(({ line }) => splitFields(line).length > 0);
  const parseRow = rows[0] && parseHeaderRow(rows[0].line, table);
  const entries = rows
    .slice(parseRow ? 1 : 0)
    .map(({ line, location }) => ({ fields: (parseRow ?? splitFields)(line), location }));
  if (entries.length === 0) throw createInputError(`The ${subject} is empty`);
  return entries;
}
