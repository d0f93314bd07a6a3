const statesBySubject = new Map<string, string>();

/** Logs "<subject> is <state>: <cause>" if the state has changed, so that a lasting failure does not fill the disk. */
export function logStateChange(subject: string, state: string, cause = ''): void {
  if (statesBySubject.get(subject) !== state) console.log(`${subject} is ${state}${cause && `: ${cause}`}`);
  statesBySubject.set(subject, state);
}

export const getLoggedState = (subject: string): string | undefined => statesBySubject.get(subject);
