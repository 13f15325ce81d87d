import { GraphQLBoolean, GraphQLFloat, GraphQLInt, GraphQLScalarType, GraphQLString } from 'graphql'
import type { TypeName } from '../values/types.ts'

/** It lets any input pass: the readers of arguments check it, and can say which field it was meant for. */
const scalar = (name: string, description: string): GraphQLScalarType =>
  new GraphQLScalarType({ name, description, parseValue: (input) => input, parseLiteral: () => true })

export const scalars: Readonly<Record<TypeName, GraphQLScalarType>> = {
  int: GraphQLInt,
  float: GraphQLFloat,
  string: GraphQLString,
  boolean: GraphQLBoolean,
  bigint: scalar('bigint', 'A whole number of 64 bits, as an exact string. Input may also be a number.'),
  numeric: scalar('numeric', 'A decimal number, as an exact string. Input may also be a number.'),
  date: scalar('date', 'A day, as in "2024-03-31".'),
  timestamp: scalar('timestamp', 'A time without a zone, as in "2024-03-31T02:30:00".'),
  timestamptz: scalar('timestamptz', 'An instant, shown in UTC, as in "2024-03-31T02:30:00+00:00".'),
  uuid: scalar('uuid', 'A UUID, shown in lower case.'),
  json: scalar('jsonb', 'Any JSON value.'),
  bytes: scalar('bytea', 'Bytes in hexadecimal, as in "\\\\x01ff".'),
}

export const isDecimalScalar = (type: unknown): boolean => type === scalars.bigint || type === scalars.numeric
