// This file reads the `errors` of a method's definition.
import type { ErrorDetails, Signature } from '../exports/contract.js';
import { isStandardSchema } from '../exports/standard-schema.js';
import { dropPromise, isThenable } from '../support/maybe-async.js';
import { checkOptions, invalidArgument, isPlainObject, isRecord } from '../support/options.js';
import { issuesOf } from '../wire/issues.js';
import { errorClasses, type ErrorClass } from '../wire/values/settings.js';
import type { ErrorDefinition, MethodDefinition } from './types.js';
import { dataSpec, validateOutgoing } from './unlisted-fields.js';

/** After these statuses, HTTP clients and proxies send the request again, although the method has run. */
const RESENT_AFTER = [401, 407, 408, 421, 425, 429];

export function listedErrors(
  given: MethodDefinition['errors'],
  where: string,
): Pick<Signature, 'errors' | 'errorDetails'> {
  const errorDetails = new Map<string, ErrorDetails>();
  if (!isPlainObject(given)) return { errors: errorClasses(given, where), errorDetails };
  const classes = Object.entries(given).map(([name, entry]): [string, ErrorClass] => {
    if (!isRecord(entry)) return [name, entry as ErrorClass];
    errorDetails.set(name, detailsOf(entry as unknown as ErrorDefinition, `${where}: errors.${name}`));
    return [name, entry.class as ErrorClass];
  });
  return { errors: errorClasses(Object.fromEntries(classes), where), errorDetails };
}

function detailsOf(entry: ErrorDefinition, where: string): ErrorDetails {
  checkOptions(entry, ['class', 'status', 'fields'], where);
  const { status, fields } = entry;
  const isUsable = (code: number): boolean => code >= 400 && code <= 499 && !RESENT_AFTER.includes(code);
  if (status !== undefined && !(Number.isInteger(status) && isUsable(status))) {
    throw invalidArgument(
      `${where}: status must be from 400 to 499, and not ${RESENT_AFTER.join(', ')}, after which clients send again`,
    );
  }
  if (!('fields' in entry)) return { status };
  if (!isStandardSchema(fields)) throw invalidArgument(`${where}: fields must be a Standard Schema for an object`);
  const spec = dataSpec(fields);
  return {
    status,
    fields: spec,
    select(own) {
      const result = dropPromise(validateOutgoing(spec, own));
      if (isThenable(result)) throw new Error(`${where}: the schema of fields must be synchronous`);
      if (result.issues)
        throw new Error(`${where}: the fields do not fit: ${JSON.stringify(issuesOf(result.issues, own))}`);
      if (!isRecord(result.value)) throw new Error(`${where}: the schema of fields must give an object`);
      return result.value;
    },
  };
}
