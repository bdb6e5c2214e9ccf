// This file holds values to a contract. The checks run at the end that implements the contract, which does not trust
// the other end.
import { NO_SUCH_METHOD } from '../access/admission.js';
import { RemoteError } from '../errors.js';
import { ByReference, functionByReference } from '../exports/by-reference.js';
import type { Contract, ValueSpec } from '../exports/contract.js';
import type { StandardResult } from '../exports/standard-schema.js';
import { abandon, holdErrorsIn } from '../references/attachments.js';
import type { RemoteStream } from '../references/remote-types.js';
import type { Invoker } from '../references/stub-state.js';
import { findRef, stubFor } from '../references/stub.js';
import { closeSource, DISPOSE, holdErrors, iteratorOf } from '../support/dispose.js';
import { isStream } from '../wire/values/is-stream.js';
import type { Logger } from '../support/logger.js';
import { dropPromise, isThenable, type MaybeAsync } from '../support/maybe-async.js';
import { errorOf } from '../wire/failure.js';
import { issuesOf, type ValidatorIssue } from '../wire/issues.js';
import { holdErrorsInDropped } from './dropped-streams.js';
import { narrowTo, warnIfWider } from './narrow.js';
import { validateOutgoing } from './unlisted-fields.js';
import { validate } from './validate.js';

/** An incoming value that does not fit is the peer's fault. An outgoing value that does not fit is this program's. */
type Direction = 'incoming' | 'outgoing';

const DONE = { done: true, value: undefined } as const;

/** Gives the arguments as the method gets them, or the issues. */
export function checkArguments(
  specs: readonly ValueSpec[],
  args: readonly unknown[],
  direction: Direction,
  logger: Logger,
): MaybeAsync<StandardResult> {
  // A newer caller passes `undefined` for an optional parameter that this end does not have yet.
  if (args.length > specs.length && args.slice(specs.length).some((surplus) => surplus !== undefined)) {
    return { issues: [{ path: [specs.length], message: `too many arguments; the method takes ${specs.length}` }] };
  }
  const results = specs.map((spec, index) => dropPromise(check(spec, args[index], direction, logger)));
  if (!results.some(isThenable)) return combine(results as StandardResult[]);
  return Promise.all(results.map(async (result) => result)).then(combine);
}

function combine(results: readonly StandardResult[]): StandardResult {
  if (results.every((result) => !result.issues)) return { value: results.map(({ value }) => value) };
  const within = (index: number) => (issue: ValidatorIssue) => ({
    message: issue.message,
    path: [index, ...(issue.path ?? [])],
  });
  // A huge argument can have an issue for each of its parts, and only the first are reported.
  return { issues: results.flatMap(({ issues = [] }, index) => Array.from(issues.slice(0, 100), within(index))) };
}

/** Gives what is sent for a method's result, or throws. */
export function checkResult(
  spec: ValueSpec | undefined,
  result: unknown,
  what: string,
  logger: Logger,
): MaybeAsync<unknown> {
  if (spec) return hold(spec, result, what, 'outgoing', logger);
  if (result) holdErrorsIn(result);
  return undefined;
}

/** Gives the checked value, or throws. */
function hold(
  spec: ValueSpec,
  value: unknown,
  what: string,
  direction: Direction,
  logger: Logger,
): MaybeAsync<unknown> {
  return orAbandon(value, logger, () => fitted(check(spec, value, direction, logger), value, what, direction, logger));
}

/** Runs the check of a value. Nobody will read the streams in a value that is refused, so they are closed. */
function orAbandon<T>(value: unknown, logger: Logger, run: () => MaybeAsync<T>): MaybeAsync<T> {
  const refused = (error: unknown): never => {
    abandon(value, logger);
    throw error;
  };
  try {
    const checked = run();
    if (!isThenable(checked)) return checked;
    holdErrorsIn(value);
    return checked.then(undefined, refused);
  } catch (error) {
    return refused(error);
  }
}

function check(spec: ValueSpec, value: unknown, direction: Direction, logger: Logger): MaybeAsync<StandardResult> {
  if (spec.kind === 'data') {
    return direction === 'incoming' ? validate(spec.incoming, value) : validateOutgoing(spec, value);
  }
  if (spec.kind === 'stream') {
    if (!isStream(value)) return expected('a stream');
    return { value: checkedStream(value, (item) => hold(spec.item, item, "a stream's item", direction, logger)) };
  }
  const { contract } = spec;
  const isCallback = spec.kind === 'callback';
  const ref = findRef(value);
  if (ref?.reference.callable === isCallback) {
    if (direction === 'outgoing') {
      warnIfWider(ref.state.contract, contract, logger);
      return { value };
    }
    // The peer chose where the reference leads, so what goes there is output, and what comes back is input.
    const invoker = ref.state.invoker && checking(ref.state.invoker, contract, logger);
    return { value: stubFor({ ...ref.state, contract, invoker }) };
  }
  if (!isCallback) {
    const fits = value instanceof ByReference && value.options.contract?.name === contract.name;
    return fits
      ? { value: narrowTo(contract, value) }
      : expected(`a reference to an object with the contract ${contract.name}`);
  }
  const marked = typeof value === 'function' && !ref ? functionByReference(value) : value;
  return marked instanceof ByReference && marked.callable
    ? { value: marked.with({ contract }) }
    : expected('a function');
}

function expected(what: string): StandardResult {
  return { issues: [{ message: `expected ${what}` }] };
}

/**
 * Gives the checked value, or throws. Issues go into the error if they are the peer's fault, and otherwise only into
 * the log.
 */
function fitted(
  result: MaybeAsync<StandardResult>,
  given: unknown,
  what: string,
  direction: Direction,
  logger: Logger,
): MaybeAsync<unknown> {
  if (isThenable(result)) return result.then((settled) => fitted(settled, given, what, direction, logger));
  if (!result.issues) {
    if (direction === 'outgoing') holdErrorsInDropped(given, result.value);
    return result.value;
  }
  const issues = issuesOf(result.issues, given);
  const message = `${what} does not fit the contract`;
  if (direction === 'outgoing') {
    logger.error({ issues }, message);
    throw new RemoteError('INTERNAL', message, { reason: 'contract-broken' });
  }
  const [{ path = [], message: first = '' } = {}] = issues;
  const detail = `${message}: ${path.length > 0 ? `${path.join('.')}: ` : ''}${first}`;
  throw new RemoteError('INVALID_ARGUMENT', detail, { reason: 'validation-failed', outcome: 'ran', issues });
}

/** Makes a stream of what `checkItem` gives for each item. If `checkItem` throws, the stream ends with that error. */
export function checkedStream(
  source: AsyncIterable<unknown>,
  checkItem: (item: unknown) => MaybeAsync<unknown>,
): RemoteStream<unknown> {
  holdErrors(source);
  let iterator: AsyncIterator<unknown> | undefined;
  const close = (): Promise<typeof DONE> => closeSource(source, iterator).then(() => DONE);
  const stream: RemoteStream<unknown> = {
    async next() {
      const { done, value } = (await (iterator ??= iteratorOf(source)).next()) as {
        done?: boolean;
        value: unknown;
      };
      if (done) return DONE;
      try {
        return { done: false, value: await checkItem(value) };
      } catch (error) {
        void close();
        throw error;
      }
    },
    return: close,
    [Symbol.asyncIterator]: () => stream,
    [DISPOSE]: () => void close(),
  };
  return stream;
}

/** The checks wrap the invoker and not the stub, so that stubs derived from this stub are checked too. */
function checking(invoker: Invoker, contract: Contract, logger: Logger): Invoker {
  return {
    negotiate: (stub, method) => invoker.negotiate(stub, method),
    ambient: () => invoker.ambient(),
    holderOf: (token) => invoker.holderOf(token),
    async invoke(stub, method, given) {
      const signature = contract.methods.get(method);
      if (!signature) throw errorOf(NO_SUCH_METHOD);
      const args = orAbandon(given, logger, () => {
        const checked = checkArguments(signature.args, given, 'outgoing', logger);
        return fitted(checked, given, 'an argument for a callback', 'outgoing', logger);
      });
      const result = await invoker.invoke(stub, method, (isThenable(args) ? await args : args) as unknown[]);
      const spec = signature.result;
      return spec && hold(spec, result, "a callback's result", 'incoming', logger);
    },
  };
}
