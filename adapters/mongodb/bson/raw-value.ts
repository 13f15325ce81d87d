import { BSON } from 'mongodb'

const objectIdType = 7

/** Stands for a value that the driver cannot decode. No type of Entente's reads it. */
export const unreadable = new BSON.Code('unreadable')

/**
 * A stored value that the driver would change on its way back: `undefined`, a DBPointer, code with a scope, a date
 * beyond JavaScript's range, a NaN's payload. A write replaces whole documents, so these are kept as their bytes.
 *
 * The driver has no public way to send bytes as they are. But it lets an ObjectId write itself, so this class passes
 * for one and corrects the type byte. `parseStored` checks the result for each document, so if a driver stops
 * allowing that, such documents are refused rather than changed.
 */
export class RawBsonValue extends BSON.BSONValue {
  constructor(
    readonly type: number,
    readonly bytes: Uint8Array,
    /** What the driver reads it as. */
    readonly value: unknown,
  ) {
    super()
  }

  get _bsontype(): 'ObjectId' {
    return 'ObjectId'
  }

  /** The type byte and the field's name have just been written before `index`. */
  serializeInto(buffer: Uint8Array, index: number): number {
    buffer[buffer.lastIndexOf(objectIdType, index - 1)] = this.type
    buffer.set(this.bytes, index)
    return this.bytes.length
  }

  inspect(): string {
    return `a value of BSON type ${this.type}`
  }
}
