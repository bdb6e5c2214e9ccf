const NodeBuffer = (globalThis as { Buffer?: typeof Buffer }).Buffer;

/** Bytes that the caller will overwrite in full. */
export function allocate(size: number): Uint8Array {
  return NodeBuffer ? NodeBuffer.allocUnsafe(size) : new Uint8Array(size);
}

export function utf8Length(text: string): number {
  return NodeBuffer ? NodeBuffer.byteLength(text) : new TextEncoder().encode(text).length;
}

/** The same bytes as a Buffer, where there is such a class. */
export function asBuffer(bytes: Uint8Array): Uint8Array {
  return NodeBuffer ? NodeBuffer.from(bytes.buffer, bytes.byteOffset, bytes.length) : bytes;
}

export function isBuffer(bytes: Uint8Array): boolean {
  return NodeBuffer !== undefined && bytes instanceof NodeBuffer;
}
