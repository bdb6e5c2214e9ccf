// The messages of Connect and grpc-js. The descriptor is what protoc would give, and needs no compiler.
import { create, createFileRegistry, toBinary } from '@bufbuild/protobuf';
import {
  FieldDescriptorProto_Label as Label,
  FieldDescriptorProto_Type as Type,
  FileDescriptorSetSchema,
} from '@bufbuild/protobuf/wkt';
import { SERVICE_METHODS } from '../workloads.mjs';

const MESSAGES = {
  Query: { id: 'INT32', tenant: 'STRING', fields: ['STRING'] },
  User: {
    ...{ id: 'INT32', tenant: 'STRING', name: 'STRING', email: 'STRING', active: 'BOOL', score: 'DOUBLE' },
    ...{ createdAt: 'DOUBLE', address: 'Address', roles: ['STRING'], orders: ['Purchase'] },
  },
  Address: { street: 'STRING', city: 'STRING', zip: 'STRING', country: 'STRING' },
  Purchase: { id: 'INT32', total: 'DOUBLE', currency: 'STRING', status: 'STRING' },
  Note: { id: 'INT32', name: 'STRING', tags: ['STRING'], amount: 'DOUBLE', ok: 'BOOL', text: 'STRING' },
  Orders: { orders: ['Order'] },
  Order: { id: 'INT32', customer: 'Customer', lines: ['Line'], tags: ['STRING'] },
  Customer: { name: 'STRING', email: 'STRING', active: 'BOOL' },
  Line: { sku: 'STRING', quantity: 'INT32', price: 'DOUBLE' },
  Text: { text: 'STRING' },
  Bytes: { value: 'BYTES' },
  Count: { value: 'INT32' },
};

function field([name, kind], index) {
  const label = Array.isArray(kind) ? Label.REPEATED : Label.OPTIONAL;
  const type = Type[kind] ? { type: Type[kind] } : { type: Type.MESSAGE, typeName: `.${kind}` };
  return { name, jsonName: name, number: index + 1, label, ...type };
}

const method = (name, input, output = input) => ({ name, inputType: `.${input}`, outputType: `.${output}` });
const methods = [
  ...SERVICE_METHODS.map((name) => method(name, 'Query', 'User')),
  ...[method('object', 'Note'), method('nested', 'Orders'), method('text', 'Text'), method('bytes', 'Bytes')],
  { ...method('chunks', 'Count', 'Bytes'), serverStreaming: true },
];
const file = {
  name: 'bench.proto',
  syntax: 'proto3',
  messageType: Object.entries(MESSAGES).map(([name, fields]) => ({ name, field: Object.entries(fields).map(field) })),
  service: [{ name: 'Bench', method: methods }],
};
const files = create(FileDescriptorSetSchema, { file: [file] });

export const Bench = createFileRegistry(files).getService('Bench');
export const descriptorBytes = Buffer.from(toBinary(FileDescriptorSetSchema, files));
