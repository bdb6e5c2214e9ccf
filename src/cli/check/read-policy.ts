import { loadPolicy, type Policy } from '../../index.js';
import { silentLogger } from '../../support/logger.js';
import type { PolicyProblem } from './review.js';

/** A policy file, with the warnings that a server would log for it. */
export async function readPolicy(file: string): Promise<{ policy: Policy; warnings: PolicyProblem[] }> {
  const warnings: PolicyProblem[] = [];
  const warn = (fields: object, message: string): void => {
    const { source } = fields as Pick<PolicyProblem, 'source'>;
    warnings.push({ severity: 'warning', kind: 'misleading', source, subject: 'the text', message });
  };
  return { policy: await loadPolicy(file, { watch: false, logger: { ...silentLogger, warn } }), warnings };
}
