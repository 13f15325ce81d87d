import { messageOf, must } from '../../runtime/errors.ts'
import { attributed, type Child, html } from './dom.ts'

export type Tone = 'good' | 'warning' | 'bad' | 'plain'

export const badge = (tone: Tone, text: string): HTMLElement => html('span', `badge ${tone}`, text)

export const note = (...children: Child[]): HTMLElement => html('p', 'note', children)

export const errorView = (error: unknown): HTMLElement =>
  attributed(html('p', 'failure', messageOf(error)), { role: 'alert' })

export const panel = (title: string, ...children: Child[]): HTMLElement =>
  html('section', 'panel', html('h2', '', title), children)

export function button(label: string, onClick: () => unknown, className = ''): HTMLButtonElement {
  const element = attributed(html('button', className, label), { type: 'button' })
  element.addEventListener('click', onClick)
  return element
}

export function table(headings: readonly string[], rows: readonly (readonly Child[])[]): HTMLElement {
  const row = (tag: 'th' | 'td', cells: readonly Child[]): Child =>
    html('tr', '', ...cells.map((cell) => html(tag, '', cell)))
  const body = html('tbody', '', ...rows.map((cells) => row('td', cells)))
  return html('div', 'scrolls', html('table', '', html('thead', '', row('th', headings)), body))
}

/** Asks before something that cannot be taken back. */
export function confirmed(question: string, consequence: string, action: string): Promise<boolean> {
  const dialog = html('dialog', '', html('h2', '', question), html('p', '', consequence))
  const cancel = button('Cancel', () => dialog.close())
  const agree = button(action, () => dialog.close(action), 'primary')
  dialog.append(html('div', 'actions', cancel, agree))
  document.body.appendChild(dialog).showModal()
  return new Promise((resolve) => {
    dialog.addEventListener('close', () => {
      dialog.remove()
      resolve(dialog.returnValue === action)
    })
  })
}

export const countText = (count: number, noun: string): string =>
  `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`

export function duration(ms: number): string {
  if (ms < 1_000) return `${ms} ms`
  if (ms < 120_000) return `${(ms / 1_000).toFixed(1)} s`
  return ms < 7_200_000 ? `${Math.round(ms / 60_000)} min` : `${Math.round(ms / 3_600_000)} h`
}

/** Red is left out, since it means that a source is down. */
const palette = [255, 315, 190, 75, 135, 285, 220, 105]
const hues = new Map<string, number>()

/** Gives each source a colour, which it then has in every view. */
export function colourSources(sources: readonly string[]): void {
  for (const [index, source] of sources.entries()) hues.set(source, must(palette[index % palette.length]))
}

export function tinted<E extends HTMLElement | SVGElement>(element: E, source: string): E {
  element.style.setProperty('--hue', String(hues.get(source) ?? ''))
  return element
}

export const sourceChip = (source: string): HTMLElement => tinted(html('span', 'chip', source), source)
