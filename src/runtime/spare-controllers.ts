/** Making a signal costs a tenth of a small query, so those of work that succeeded serve again. */
const sparesMax = 64
const spares: AbortController[] = []

export const takeController = (): AbortController => spares.pop() ?? new AbortController()

/** Nothing may still be at work under its signal. */
export function returnController(controller: AbortController): void {
  if (!controller.signal.aborted && spares.length < sparesMax) spares.push(controller)
}
