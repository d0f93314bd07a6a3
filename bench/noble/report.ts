/** One line of the report. */
export interface ReportRow {
  work: string;
  raw: string;
  blueproxy: string;
  target: string;
  isMet: boolean;
}

export function getMedian(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1]!;
}
