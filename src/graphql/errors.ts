/** From whatever was thrown to the entries of a response's `errors`. */
import { GraphQLError } from 'graphql'
import type { Role } from '../query/index.ts'
import { EntenteError, errorCodes } from '../runtime/index.ts'
import type { ResponseError } from './contract.ts'

type Path = readonly (string | number)[]

/** Messages of the GraphQL library quote the input whole. */
const messageLengthMax = 2000

/** The request does not fit the grammar or the schema. */
export class InvalidRequest extends EntenteError {
  constructor(readonly problems: readonly GraphQLError[]) {
    super('BAD_INPUT', problems.map((problem) => shorten(problem.message)).join('\n'))
  }
}

/** The failure of one field of a mutation. */
export class FieldFailure extends EntenteError {
  constructor(
    readonly path: Path,
    failure: EntenteError,
  ) {
    super(failure.code, failure.message, failure)
  }
}

/** Tests the shape and not the class, since a federation file's procedures may have loaded another copy of it. */
export function isCoded(error: unknown): error is EntenteError {
  return error instanceof Error && error.name === 'EntenteError' && errorCodes.includes((error as EntenteError).code)
}

/** The text of an unexpected error could hold anything, so it goes to the log alone. */
export function coded(error: unknown): EntenteError {
  if (isCoded(error)) return error
  if (error instanceof GraphQLError) return new InvalidRequest([error])
  return new EntenteError('INTERNAL', 'an internal error occurred; the log has the details', { cause: error })
}

export function responseErrors(error: EntenteError, role: Role): ResponseError[] {
  if (!(error instanceof InvalidRequest)) {
    return [responseError(error, role, error instanceof FieldFailure ? error.path : undefined)]
  }
  const extensions = { code: error.code, retryable: error.retryable }
  return error.problems.map(({ message, locations }) => ({ message: shorten(message), locations, extensions }))
}

export function responseError(
  { message, discreet, code, retryable }: EntenteError,
  role: Role,
  path?: Path,
): ResponseError {
  return { message: role === undefined ? message : discreet, path, extensions: { code, retryable } }
}

function shorten(message: string): string {
  return message.length > messageLengthMax ? `${message.slice(0, messageLengthMax)}…` : message
}
