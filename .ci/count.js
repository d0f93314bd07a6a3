// Reads a file of Jest results, and prints "<passed> <failed>". A suite that could not run counts as failed, and so does
// a skipped test, unless it only lacked external data. Those tests are listed on stderr.
import { readFileSync } from 'node:fs';

const results = JSON.parse(readFileSync(process.argv[2], 'utf8') || '{}');
const { numPassedTests = 0, numFailedTests = 0, numPendingTests = 0, numRuntimeErrorTestSuites = 0 } = results;
const testsWithoutData = (results.testResults ?? [])
  .flatMap((file) => file.assertionResults)
  .filter(({ status, title }) => status === 'pending' && title.includes('(set BLUEPROXY_'));

for (const { fullName } of testsWithoutData) console.error(`Skipped: ${fullName}`);
const failedCount = numFailedTests + numPendingTests - testsWithoutData.length + numRuntimeErrorTestSuites;
console.log(`${numPassedTests} ${failedCount}`);
