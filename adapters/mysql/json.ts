/**
 * MySQL's JSON keeps a number as a 64-bit integer or as a double. Its parser multiplies the digits by a power of ten in
 * floating point, which misses the nearest double for one full-length number in ten. So each is sent in a spelling on
 * which that arithmetic and a correct parser agree.
 */
import { fitsDouble, withNumbers } from '../../src/values/index.ts'
import { isWithin, type NumberRange, signedRange, unsignedRange } from '../sql/codecs/numbers.ts'

const integers: NumberRange = [signedRange(64)[0], unsignedRange(64)[1]]
/** The shortest spelling first. Up to 19 digits are gathered in an integer, without loss. */
const fractionLengths = [undefined, 15, 16, 17, 18]

/** The document as it must be sent. `otherwise` answers for a number that no spelling would store exactly. */
export const exactJson = (text: string, otherwise: (number: string) => string): string =>
  withNumbers(text, (number) => spellingOf(number) ?? otherwise(number))

function spellingOf(number: string): string | undefined {
  if (/^-?\d{1,20}$/.test(number) && isWithin(number, integers)) return number
  if (!fitsDouble(number)) return undefined
  const wanted = Number(number)
  if (wanted === 0) return number
  for (const length of fractionLengths) {
    const [, whole, fraction = '', power] = /^(-?\d)\.?(\d*)e(.+)$/.exec(wanted.toExponential(length)) ?? []
    const [digits, exponent] = [`${whole}${fraction}`, Number(power) - fraction.length]
    const factor = Number(`1e${Math.abs(exponent)}`)
    const parsed = exponent < 0 ? Number(digits) / factor : Number(digits) * factor
    if (parsed === wanted && Number(`${digits}e${exponent}`) === wanted) return `${digits}e${exponent}`
  }
  return undefined
}
