import { searchManySeeds } from './search.js';

searchManySeeds(1);
