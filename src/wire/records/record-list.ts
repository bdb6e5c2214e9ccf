import { MAX_RECORDS } from '../protocol.js';
import type { Writer } from '../writer.js';
import { FIRST_RECORD_ID } from './definition.js';
import { shapeOf, type RecordShape } from './shapes.js';

/** The records in one encoded value. Their ids count up from the first, and nothing in the value defines them. */
export class RecordList {
  readonly shapes: RecordShape[] = [];
  /** Where the first record of each shape begins. */
  readonly offsets: number[] = [];
  /** The bytes that the records' keys would take in maps, which is how some peers get them. */
  keyBytes = 0;

  /** Writes the id of a record with these keys, unless the keys need a map. The record's values must follow. */
  open(keys: readonly string[], writer: Writer): boolean {
    const shape = shapeOf(keys);
    if (!shape) return false;
    let index = this.shapes.indexOf(shape);
    if (index < 0) {
      if (this.shapes.length === MAX_RECORDS) return false;
      index = this.shapes.push(shape) - 1;
      this.offsets.push(writer.length);
    }
    this.keyBytes += shape.text.length;
    writer.byte(FIRST_RECORD_ID + index);
    return true;
  }
}
