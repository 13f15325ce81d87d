import type { ImageFormat } from '../sql/undo/images.ts'

/** A type's own text, which is what the server reads back. */
export const images: ImageFormat = {
  select: (_, sql) => sql,
  text: (_, cell) => String(cell),
  parameter: (_, text) => text,
}
