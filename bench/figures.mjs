export const figure = (value) => Number(value.toPrecision(3)).toLocaleString('en');
export const ratio = (value) => `${value < 10 ? value.toFixed(2) : figure(value)}×`;
export const withRange = ({ median, min, max }) =>
  ratio(median) + (min < max ? ` (${min.toFixed(2)}–${max.toFixed(2)})` : '');
