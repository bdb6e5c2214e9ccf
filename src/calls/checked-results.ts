// The call option `checkResults`: the caller holds an answer to its own contract, which may be newer than the server's.
import { checkedStream } from '../contracts/check.js';
import { validate } from '../contracts/validate.js';
import { RemoteError, type RemoteErrorOptions } from '../errors.js';
import type { ValueSpec } from '../exports/contract.js';
import { abandon } from '../references/attachments.js';
import type { StubState } from '../references/stub-state.js';
import { findRef, stubFor } from '../references/stub.js';
import type { Logger } from '../support/logger.js';
import { printable } from '../support/text.js';
import { issuesOf } from '../wire/issues.js';
import { isStream } from '../wire/values/is-stream.js';
import { annotate, markDownstream } from './thrown.js';

export function withCheckedResult(
  answer: Promise<unknown>,
  stub: StubState,
  method: string,
  logger: Logger,
): Promise<unknown> {
  const result = stub.contract?.methods.get(method)?.result;
  if (!result) return answer;

  function refuse(value: unknown, problem: string, details?: RemoteErrorOptions): never {
    abandon(value, logger);
    const object = printable(stub.target.references()[0]!.name);
    const message = `${object}.${method}: the answer does not fit the caller's contract: ${problem}`;
    const error = new RemoteError('INTERNAL', message, { ...details, reason: 'contract-broken', outcome: 'ran' });
    markDownstream(error);
    throw annotate(error, { object, method });
  }

  async function check(spec: ValueSpec, value: unknown): Promise<unknown> {
    if (spec.kind === 'stream') {
      return isStream(value)
        ? checkedStream(value, (item) => check(spec.item, item))
        : refuse(value, 'expected a stream');
    }
    if (spec.kind !== 'data') {
      const ref = findRef(value);
      if (ref?.reference.callable !== (spec.kind === 'callback'))
        return refuse(value, `expected a remote ${spec.kind}`);
      return stubFor({ ...ref.state, options: { ...ref.state.options, checkResults: true } });
    }
    let checked;
    try {
      checked = await validate(spec.incoming, value);
    } catch (cause) {
      return refuse(value, 'its schema threw', { cause });
    }
    if (!checked.issues) return checked.value;
    const issues = issuesOf(checked.issues, value);
    const [{ path = [], message = '' } = {}] = issues;
    return refuse(value, path.length > 0 ? `${path.join('.')}: ${message}` : message, { issues });
  }

  return answer.then((value) => check(result, value));
}
