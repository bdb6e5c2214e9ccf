// This file writes a learned policy as a file that `loadPolicy` takes.
import { Document, visit } from 'yaml';
import { RemoteError } from '../../errors.js';
import { parsePolicy } from '../../policy/parse.js';
import { MAX_FILE_BYTES } from '../../policy/read.js';
import { tooManyCallers, type Learned, type LearnedMethod } from './learner.js';

const HEADING = ` Learned from an audit log. Methods that are not listed are closed.
 Objects that are not listed were not in the log, and stay as open as their code.`;

export function policyText({ objects }: Learned, json: boolean): string {
  const eachOf = <T>(entries: Map<string, T>, write: (value: T) => object): object =>
    Object.fromEntries([...entries].map(([name, value]) => [name, write(value)]));
  const method = ({ allow, actors }: LearnedMethod): object => ({ allow, ...(actors.length > 0 && { actors }) });
  const object = (methods: Map<string, LearnedMethod>): object => ({
    allow: [],
    actors: [],
    ...(methods.size > 0 && { methods: eachOf(methods, method) }),
  });
  // The version comes last, so that a file which was cut off is refused.
  const policy = { objects: eachOf(objects, object), version: 1 };
  const text = json ? JSON.stringify(policy) : yamlOf(policy);
  if (Buffer.byteLength(text) >= MAX_FILE_BYTES) throw tooManyCallers();
  try {
    parsePolicy(text, 'the learned policy');
  } catch (error) {
    throw error instanceof RemoteError && error.reason === 'policy-too-large' ? tooManyCallers() : error;
  }
  return text;
}

function yamlOf(policy: object): string {
  const document = new Document(policy, { aliasDuplicateObjects: false });
  document.commentBefore = HEADING;
  // All but simple words go in quotes, whatever YAML would make of them.
  visit(document, {
    Scalar(_, node) {
      if (typeof node.value === 'string' && !/^[a-z_$][\w$]*$/i.test(node.value)) node.type = 'QUOTE_SINGLE';
    },
  });
  return document.toString({ lineWidth: 0 }).trimEnd();
}
